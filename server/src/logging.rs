//! Writes the events of the `tracing` macros, one line each: pid, UTC time, level and message.

use std::fmt::{self, Write as _};
use std::fs::File;
use std::io::{self, Write as _};
use std::os::fd::AsFd;
use std::path::{Path, PathBuf};
use std::process;
use std::sync::{Arc, OnceLock, PoisonError, RwLock};

use tracing::field::{Field, Visit};
use tracing::level_filters::LevelFilter;
use tracing::subscriber::Interest;
use tracing::{Event, Level, Metadata, Subscriber};
use tracing_subscriber::fmt::format::Writer;
use tracing_subscriber::fmt::time::{FormatTime, SystemTime};
use tracing_subscriber::layer::{Context, Layer, SubscriberExt};

use crate::base::text::escape_controls;
use crate::config::{Config, LogLevel};

/// Read only when `tracing` renews its cached copy, never for an event.
static THRESHOLD: RwLock<LevelFilter> = RwLock::new(LevelFilter::INFO);

/// Where lines go. Its lock is taken for writing only to swap the file.
type Output = Arc<RwLock<File>>;

/// Unset while the log goes to stdout.
static LOGFILE: OnceLock<(PathBuf, Output)> = OnceLock::new();

/// Starts logging to `logfile`, or to stdout. A process can do this once.
pub fn init(config: &Config) -> io::Result<()> {
    let output = open(config.logfile.as_deref()).map(share)?;
    if let Some(path) = &config.logfile {
        LOGFILE.get_or_init(|| (path.clone(), output.clone()));
    }
    set_level(config.loglevel);
    tracing::subscriber::set_global_default(subscriber(output)).map_err(io::Error::other)
}

/// Opens `logfile` anew, after a rotation has moved it. Returns whether there is one.
pub(crate) fn reopen() -> io::Result<bool> {
    let Some((path, output)) = LOGFILE.get() else { return Ok(false) };
    // Opening a pipe waits for a reader, and a device is never rotated.
    if path.metadata().is_ok_and(|file| !file.is_file() && !file.is_dir()) {
        return Ok(false);
    }
    let file = open(Some(path))?;
    *output.write().unwrap_or_else(PoisonError::into_inner) = file;
    Ok(true)
}

/// Changes the level for every thread.
pub fn set_level(level: LogLevel) {
    *THRESHOLD.write().unwrap_or_else(PoisonError::into_inner) = match level {
        LogLevel::Debug => LevelFilter::TRACE,
        LogLevel::Verbose => LevelFilter::DEBUG,
        LogLevel::Notice => LevelFilter::INFO,
        LogLevel::Warning => LevelFilter::WARN,
        LogLevel::Nothing => LevelFilter::OFF,
    };
    tracing::callsite::rebuild_interest_cache();
}

fn open(logfile: Option<&Path>) -> io::Result<File> {
    let Some(path) = logfile else {
        return io::stdout().as_fd().try_clone_to_owned().map(File::from);
    };
    File::options().create(true).append(true).open(path).map_err(|error| {
        io::Error::new(error.kind(), format!("cannot open logfile {path:?}: {error}"))
    })
}

fn share(file: File) -> Output {
    Arc::new(RwLock::new(file))
}

fn subscriber(output: Output) -> impl Subscriber + Send + Sync {
    tracing_subscriber::registry().with(Lines(output))
}

struct Lines(Output);

impl<S: Subscriber> Layer<S> for Lines {
    fn enabled(&self, metadata: &Metadata<'_>, _: Context<'_, S>) -> bool {
        is_own_event(metadata)
    }

    fn register_callsite(&self, metadata: &'static Metadata<'static>) -> Interest {
        if is_own_event(metadata) { Interest::always() } else { Interest::never() }
    }

    /// The macros compare with this first, so an event below the level costs one load.
    fn max_level_hint(&self) -> Option<LevelFilter> {
        Some(*THRESHOLD.read().unwrap_or_else(PoisonError::into_inner))
    }

    fn on_event(&self, event: &Event<'_>, _: Context<'_, S>) {
        let level = match *event.metadata().level() {
            Level::TRACE => "debug",
            Level::DEBUG => "verbose",
            Level::INFO => "notice",
            Level::WARN => "warning",
            Level::ERROR => "error",
        };
        let mut time = String::new();
        let _ = SystemTime.format_time(&mut Writer::new(&mut time));
        let mut fields = Fields::default();
        event.record(&mut fields);
        let line = format!("{} {time} {level}{}\n", process::id(), escape_controls(&fields.0));
        // One write keeps the lines of different threads apart. A full disk or a closed pipe
        // loses the line, and must not stop the server.
        let _ =
            (&*self.0.read().unwrap_or_else(PoisonError::into_inner)).write_all(line.as_bytes());
    }
}

fn is_own_event(metadata: &Metadata<'_>) -> bool {
    metadata.is_event() && metadata.target().split([':', '_']).next() == Some("pinion")
}

#[derive(Default)]
struct Fields(String);

impl Visit for Fields {
    fn record_debug(&mut self, field: &Field, value: &dyn fmt::Debug) {
        let _ = match field.name() {
            "message" => write!(self.0, " {value:?}"),
            name => write!(self.0, " {name}={value:?}"),
        };
    }
}

#[cfg(test)]
mod tests {
    use std::fs;

    use tracing::subscriber::with_default;
    use tracing::{debug, error, info, trace, warn};

    use super::*;

    // One test, because the level belongs to the whole process.
    #[test]
    fn own_events_at_the_level_are_appended_as_single_lines() {
        let file = tempfile::NamedTempFile::new().unwrap();
        with_default(subscriber(share(File::open(file.path()).unwrap())), || {
            error!("not writable")
        });
        fs::write(file.path(), "1 2000-01-01T00:00:00Z notice earlier\n").unwrap();
        with_default(subscriber(share(open(Some(file.path())).unwrap())), || {
            use LogLevel::*;
            for level in [Debug, Verbose, Warning, Nothing, Notice] {
                set_level(level);
                trace!("{level:?}");
                debug!("{level:?}");
                warn!("{level:?}");
            }
            error!(target: "glommio", "foreign");
            info!(target: "pinion", shard = 3, "a\r\nb\x1b[0m é");
        });
        let log = fs::read_to_string(file.path()).unwrap();
        let lines: Vec<Vec<&str>> = log.lines().map(|line| line.splitn(3, ' ').collect()).collect();
        let expected = [
            "notice earlier",
            "debug Debug",
            "verbose Debug",
            "warning Debug",
            "verbose Verbose",
            "warning Verbose",
            "warning Warning",
            "warning Notice",
            r"notice a\r\nb\u{1b}[0m é shard=3",
        ];
        assert_eq!(lines.iter().map(|line| line[2]).collect::<Vec<_>>(), expected);
        assert_eq!(lines[1][0], process::id().to_string());
        let shape = lines[1][1].replace(|c: char| c.is_ascii_digit(), "0");
        assert_eq!(shape, "0000-00-00T00:00:00.000000Z");
    }

    #[test]
    fn a_logfile_that_cannot_be_opened_is_named() {
        let dir = tempfile::tempdir().unwrap();
        let error = open(Some(&dir.path().join("absent/pinion.log"))).unwrap_err();
        assert!(error.to_string().contains("absent/pinion.log\": No such file"), "{error}");
    }
}
