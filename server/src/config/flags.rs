//! Sorts the command line's words into directives, as a file holds them, and the program's options.
//!
//! On its own, clap would take the `-::1` of `--bind` for a flag or the next flag for a value, and
//! would forget the order of different flags, which matters with `--include`.

use std::ffi::OsString;

use pinion_protocol::split_line;

use super::error::{excerpt, nearest};
use super::file::INCLUDE;
use super::settings::{SETTINGS, Setting};
use super::{ConfigError, foreign};

const STDIN: &str = "-";

#[derive(Default)]
pub(super) struct CommandLine {
    /// For clap: the program's name, the file and the switches.
    pub options: Vec<OsString>,
    /// Each directive's name and values, in the order given.
    pub directives: Vec<Vec<String>>,
    pub reads_stdin: bool,
}

impl CommandLine {
    /// `switches` names the flags that are not directives.
    pub(super) fn split(
        args: impl IntoIterator<Item = OsString>,
        switches: &[&'static str],
    ) -> Result<Self, ConfigError> {
        let is_known = |name: &str| switches.contains(&name) || is_directive(name);
        let mut args = args.into_iter().peekable();
        let mut line = Self { options: Vec::from_iter(args.next()), ..Self::default() };
        while let Some(arg) = args.next() {
            if arg == STDIN {
                line.reads_stdin = true;
                continue;
            }
            if arg == "--" {
                line.options.push(arg);
                break;
            }
            if !is_flag(&arg) {
                line.options.push(arg);
                continue;
            }
            let (name, mut values) = name_and_values(&text(arg)?)?;
            if switches.contains(&name.as_str()) {
                if values.is_empty() {
                    line.options.push(format!("--{name}").into());
                }
                line.options.extend(values.iter().map(|value| format!("--{name}={value}").into()));
                continue;
            }
            if !is_directive(&name) {
                return Err(unknown_flag(&name, switches));
            }
            // A first value may look like a flag, as a password can, unless it is a real one.
            let is_first_value = |arg: &OsString| {
                !is_flag(arg) || arg != "--" && !is_known(&flag_name(&arg.to_string_lossy()))
            };
            if values.is_empty() && name != "save" {
                values.extend(args.next_if(is_first_value).map(text).transpose()?);
            }
            while takes_several_words(&name)
                && let Some(word) = args.next_if(|arg| !is_flag(arg) && arg != STDIN)
            {
                values.push(text(word)?);
            }
            line.directives.push(directive(name, values)?);
        }
        line.options.extend(args);
        Ok(line)
    }
}

fn is_flag(arg: &OsString) -> bool {
    arg.as_encoded_bytes().starts_with(b"--")
}

fn is_directive(name: &str) -> bool {
    name == INCLUDE || Setting::find(name).is_some() || foreign::find(name).is_some()
}

fn takes_several_words(name: &str) -> bool {
    Setting::find(name).map_or(foreign::takes_several_words(name), |it| it.takes_several_words)
}

fn flag_name(flag: &str) -> String {
    let name = flag[2..].split(|c: char| c == '=' || c.is_ascii_whitespace()).next();
    name.unwrap_or_default().to_ascii_lowercase()
}

/// Reads `--name`, `--name=value` or `--name value...`. Only in the last do quotes quote.
fn name_and_values(flag: &str) -> Result<(String, Vec<String>), ConfigError> {
    let name = flag_name(flag);
    let rest = &flag[2 + name.len()..];
    if let Some(value) = rest.strip_prefix('=') {
        return Ok((name, vec![value.to_owned()]));
    }
    // The value may be a secret, so it is not shown.
    let mistake = |problem| ConfigError::mistake(format!("'--{}' {problem}", excerpt(&name)));
    let words = split_line(rest.as_bytes()).ok_or_else(|| mistake("has unbalanced quotes"))?;
    let values: Result<_, _> = words.into_iter().map(String::from_utf8).collect();
    let values = values.map_err(|_| mistake("has \\x escapes that are not valid UTF-8"))?;
    Ok((name, values))
}

fn directive(name: String, mut values: Vec<String>) -> Result<Vec<String>, ConfigError> {
    if values.is_empty() {
        match Setting::find(&name) {
            Some(setting) if name != "save" => {
                let valid = (setting.describe)();
                return Err(ConfigError::mistake(format!("'--{name}' needs a value: {valid}")));
            }
            None if name == INCLUDE => {}
            // redis-server reads a bare `--save` as `--save ""`. Ignored directives need no value.
            _ => values.push(String::new()),
        }
    }
    values.insert(0, name);
    Ok(values)
}

fn text(arg: OsString) -> Result<String, ConfigError> {
    arg.into_string()
        .map_err(|arg| ConfigError::mistake(format!("argument {arg:?} is not valid UTF-8")))
}

fn unknown_flag(name: &str, switches: &[&'static str]) -> ConfigError {
    let settings = SETTINGS.iter().map(|setting| setting.name);
    let valid = nearest(name, settings.chain([INCLUDE]).chain(switches.iter().copied()));
    let name = excerpt(name);
    ConfigError::mistake(format!("unknown flag '--{name}'; the nearest valid flag is '--{valid}'"))
}
