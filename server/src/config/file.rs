//! Reads a file in redis.conf's syntax.

use std::io::{self};
use std::path::{self, Path, PathBuf};

use super::error::{excerpt, nearest};
use super::settings::{SETTINGS, Setting};
use super::{Config, ConfigError, foreign, words};
use crate::base::encoding;
use crate::base::text::{read, read_all};

pub(super) const INCLUDE: &str = "include";

/// Bounds both the depth of includes and their number.
const MAX_INCLUDES: usize = 256;

/// Applies the lines of the file to `config`, in order.
pub(super) fn load(config: &mut Config, path: &Path) -> Result<(), ConfigError> {
    let unreadable = |error| ConfigError::mistake(unreadable(path, &error));
    apply(config, path, &read(path).map_err(unreadable)?).map_err(ConfigError::mistake)?;
    config.file = Some(path::absolute(path).map_err(unreadable)?);
    Ok(())
}

/// Applies `bytes` as if they were the contents of `path`.
pub(super) fn apply(config: &mut Config, path: &Path, bytes: &[u8]) -> Result<(), String> {
    Reader { config, open: Vec::new(), includes: 0 }.file(path, bytes)
}

/// Applies the lines of standard input.
pub(super) fn load_stdin(config: &mut Config) -> Result<(), ConfigError> {
    let name = Path::new("standard input");
    let bytes = read_all(io::stdin()).map_err(|error| unreadable(name, &error));
    bytes.and_then(|bytes| apply(config, name, &bytes)).map_err(ConfigError::mistake)
}

/// Applies directives that are already split into words.
pub(super) fn apply_words(config: &mut Config, directives: &[Vec<String>]) -> Result<(), String> {
    let mut reader = Reader { config, open: Vec::new(), includes: 0 };
    directives.iter().try_for_each(|words| reader.directive(words))
}

struct Reader<'a> {
    config: &'a mut Config,
    /// The files that are being read, outermost first.
    open: Vec<PathBuf>,
    includes: usize,
}

impl Reader<'_> {
    fn file(&mut self, path: &Path, bytes: &[u8]) -> Result<(), String> {
        // A pipe has no canonical path.
        let (name, identity) = (path.display(), path.canonicalize().unwrap_or(path.into()));
        if self.open.contains(&identity) {
            return Err(format!("'{name}' includes itself"));
        }
        self.open.push(identity);
        for (line, number) in encoding::decode(bytes).lines().zip(1..) {
            self.line(line).map_err(|problem| format!("{name}:{number}: {problem}"))?;
        }
        self.open.pop();
        Ok(())
    }

    fn line(&mut self, line: &str) -> Result<(), String> {
        self.directive(&words::split(line)?.0)
    }

    fn directive(&mut self, words: &[String]) -> Result<(), String> {
        match words {
            [] => Ok(()),
            [name, values @ ..] if name.eq_ignore_ascii_case(INCLUDE) => match values {
                [pattern] => expand(pattern)?.iter().try_for_each(|path| self.include(path)),
                _ => Err("'include' takes one path or pattern".to_owned()),
            },
            [name, values @ ..] => apply_directive(self.config, name, values),
        }
    }

    fn include(&mut self, path: &Path) -> Result<(), String> {
        self.includes += 1;
        if self.includes > MAX_INCLUDES {
            return Err(format!("more than {MAX_INCLUDES} files are included"));
        }
        self.file(path, &read(path).map_err(|error| unreadable(path, &error))?)
    }
}

/// The files that an `include` names, sorted. A pattern may match none; a plain path must exist.
fn expand(pattern: &str) -> Result<Vec<PathBuf>, String> {
    if !pattern.contains(['*', '?', '[']) {
        return Ok(vec![pattern.into()]);
    }
    let hidden = |path: &Path| {
        path.file_name().is_some_and(|name| name.as_encoded_bytes().starts_with(b"."))
    };
    let mut paths = glob::glob(pattern)
        .map_err(|error| format!("invalid pattern '{}': {}", excerpt(pattern), error.msg))?
        .map(|found| found.map_err(|error| unreadable(error.path(), error.error())))
        .collect::<Result<Vec<_>, _>>()?;
    paths.retain(|path| !hidden(path) || hidden(Path::new(pattern)));
    Ok(paths)
}

fn unreadable(path: &Path, error: &io::Error) -> String {
    format!("cannot read '{}': {error}", path.display())
}

fn apply_directive(config: &mut Config, name: &str, values: &[String]) -> Result<(), String> {
    let Some(setting) = Setting::find(name) else {
        let name = foreign::find(name).ok_or_else(|| unknown(name))?;
        return match values {
            [] => Err(format!("'{name}' needs a value")),
            _ => config.ignore(name, &values.join(" ")),
        };
    };
    let name = setting.name;
    match values {
        [] => Err(format!("'{name}' needs a value: {}", (setting.describe)())),
        [sign, _, ..] if sign == "=" => Err(format!("write the value of '{name}' without '='")),
        [_, _, ..] if !setting.takes_several_words => {
            Err(format!("'{name}' takes one value, not {}: {}", values.len(), (setting.describe)()))
        }
        _ => config.apply(setting, &values.join(" ")),
    }
}

fn unknown(name: &str) -> String {
    let settings = SETTINGS.iter().map(|setting| setting.name);
    let valid = nearest(name, foreign::names().chain([INCLUDE]).chain(settings));
    format!("unknown setting '{}'; the nearest valid name is '{valid}'", excerpt(name))
}
