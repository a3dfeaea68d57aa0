//! Why start-up stopped.

use std::io::{self, Write};
use std::{fmt, process};

use crate::base::text::escape_controls;

/// A wrong file or flag, or a request for help or the version.
#[derive(Debug)]
pub struct ConfigError(Cause);

#[derive(Debug)]
enum Cause {
    Mistake(String),
    HelpOrVersion(String),
}

impl ConfigError {
    pub(super) fn mistake(message: impl AsRef<str>) -> Self {
        Self(Cause::Mistake(escape_controls(message.as_ref())))
    }

    /// Prints help or the version to stdout and exits with status 0, or prints the mistake to
    /// stderr and exits with status 1.
    pub fn exit(self) -> ! {
        // A closed pipe leaves nowhere to report a failed write.
        let (_, status) = match self.0 {
            Cause::Mistake(_) => (writeln!(io::stderr(), "pinion: {self}"), 1),
            Cause::HelpOrVersion(_) => (writeln!(io::stdout(), "{self}"), 0),
        };
        process::exit(status)
    }
}

impl From<clap::Error> for ConfigError {
    fn from(error: clap::Error) -> Self {
        let text = error.render().to_string();
        if !error.use_stderr() {
            return Self(Cause::HelpOrVersion(text.trim_end().to_owned()));
        }
        let summary = text.lines().next().unwrap_or_default().trim_start_matches("error: ");
        Self::mistake(format!("{summary}; see --help"))
    }
}

impl fmt::Display for ConfigError {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let (Cause::Mistake(text) | Cause::HelpOrVersion(text)) = &self.0;
        f.write_str(text)
    }
}

impl std::error::Error for ConfigError {}

/// The valid word that looks most like the wrong one.
pub(super) fn nearest<'a>(wrong: &str, valid: impl IntoIterator<Item = &'a str>) -> &'a str {
    let wrong = excerpt(wrong).to_lowercase();
    let likeness = |word: &str| strsim::jaro_winkler(&wrong, word);
    valid.into_iter().max_by(|a, b| likeness(a).total_cmp(&likeness(b))).unwrap_or_default()
}

/// As much of the user's text as belongs in a one-line message.
pub(super) fn excerpt(text: &str) -> String {
    match text.char_indices().nth(80) {
        Some((end, _)) => format!("{}...", &text[..end]),
        None => text.to_owned(),
    }
}
