//! The server's settings, from a file, from flags and through `CONFIG`.
//!
//! To add a setting, declare it in `settings.rs`. The tests then name the lines that the sample
//! file and the reference page lack.

mod access;
mod args;
mod bind;
mod cpus;
mod disk;
mod error;
mod file;
#[cfg(test)]
mod file_tests;
mod flags;
mod foreign;
mod kind;
mod log_level;
mod monitoring;
mod output_limits;
mod rewrite;
mod settings;
mod store;
#[cfg(test)]
mod tests;
mod tls;
mod tls_setup;
mod words;

pub use args::{Invocation, from_args};
pub(crate) use cpus::format_cpus;
pub(crate) use disk::Fsync;
pub use error::ConfigError;
pub(crate) use kind::parse_size;
pub use log_level::LogLevel;
pub use settings::Config;
pub(crate) use tls::ClientCertificates;
pub use tls_setup::{TlsError, load_tls};

use settings::{ALIASES, Mutability, SETTINGS, Setting};

// A client can send arguments of 512 MB, which should be neither parsed nor echoed.
const MAX_ECHOED_NAME: usize = 1 << 10;
const MAX_VALUE: usize = 64 << 10;

impl Config {
    /// Every setting's value under each of its names, as `CONFIG GET` prints them.
    pub fn values(&self) -> impl Iterator<Item = (&'static str, String)> {
        let aliases = ALIASES.iter().filter_map(|&(old, new)| Some((old, Setting::find(new)?)));
        let named = SETTINGS.iter().map(|setting| (setting.name, setting)).chain(aliases);
        named.filter(|(name, _)| *name != "user").map(|(name, setting)| (name, (setting.get)(self)))
    }

    /// The configuration after a `CONFIG SET` of these names and values. If any pair is refused,
    /// the error is the whole text of the reply, on one line. `local` is about the client.
    pub fn with_changes(&self, pairs: &[(&[u8], &[u8])], local: bool) -> Result<Config, String> {
        let failed = |name: &str, reason: &str| {
            format!("ERR CONFIG SET failed (possibly related to argument '{name}') - {reason}")
        };
        let trusted = self.enable_protected_configs.includes(local);
        // Valkey checks every name before it looks at a value.
        let mut settings: Vec<&Setting> = Vec::new();
        for (name, _) in pairs {
            let name = String::from_utf8_lossy(&name[..name.len().min(MAX_ECHOED_NAME)]);
            let Some(setting) = Setting::find(&name) else {
                if foreign::find(&name).is_some() {
                    return Err(failed(&name, "can't set immutable config: Pinion lacks it"));
                }
                let name = name.replace(['\r', '\n'], " ");
                return Err(format!(
                    "ERR Unknown option or number of arguments for CONFIG SET - '{name}'"
                ));
            };
            if setting.mutability == Mutability::StartUp {
                return Err(failed(&name, "can't set immutable config"));
            }
            if setting.mutability == Mutability::Protected && !trusted {
                return Err(failed(&name, "can't set protected config"));
            }
            if settings.iter().any(|earlier| earlier.name == setting.name) {
                return Err(failed(&name, "duplicate parameter"));
            }
            settings.push(setting);
        }
        let mut changed = self.clone();
        for (setting, (_, value)) in settings.into_iter().zip(pairs) {
            if value.len() > MAX_VALUE {
                return Err(failed(setting.name, "argument is too long"));
            }
            if setting.name == "save" {
                changed.save.points.clear();
            }
            (setting.set)(&mut changed, &String::from_utf8_lossy(value))
                .map_err(|invalid| failed(setting.name, &invalid.reason))?;
            if setting.name == "requirepass" {
                changed.users.require_password(&changed.requirepass);
            }
        }
        Ok(changed)
    }

    /// Sets a value at start-up. The error is for the operator, and lacks only the place.
    fn apply(&mut self, setting: &Setting, text: &str) -> Result<(), String> {
        (setting.set)(self, text).map_err(|invalid| {
            let reason = invalid.reason.trim_end_matches('.');
            let hint = invalid.hint.map(|hint| format!("; {hint}")).unwrap_or_default();
            let value = if setting.is_secret {
                String::new()
            } else {
                format!(" '{}'", error::excerpt(text))
            };
            format!("invalid {}{value}: {reason}{hint}", setting.name)
        })
    }
}
