//! The values of `loglevel`.

/// Redis's log levels.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub enum LogLevel {
    /// `trace!` and above.
    Debug,
    /// `debug!` and above.
    Verbose,
    /// `info!` and above.
    #[default]
    Notice,
    /// `warn!` and `error!`.
    Warning,
    Nothing,
}
