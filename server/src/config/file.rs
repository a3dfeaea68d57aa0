//! Reads a file in redis.conf's syntax.

use std::fs::File;
use std::io::{self, Read};
use std::path::{self, Path};

use super::error::{excerpt, nearest};
use super::settings::{SETTINGS, Setting};
use super::{Config, ConfigError, encoding, words};

const MAX_FILE_BYTES: usize = 16 << 20;

/// Applies the lines of the file to `config`, in order.
pub(super) fn load(config: &mut Config, path: &Path) -> Result<(), ConfigError> {
    let name = path.display();
    let unreadable = |error| ConfigError::mistake(format!("cannot read '{name}': {error}"));
    let text = read_text(path).map_err(unreadable)?;
    for (line, number) in text.lines().zip(1..) {
        apply_line(config, line)
            .map_err(|problem| ConfigError::mistake(format!("{name}:{number}: {problem}")))?;
    }
    config.file = Some(path::absolute(path).map_err(unreadable)?);
    Ok(())
}

pub(crate) fn read_text(path: &Path) -> io::Result<String> {
    let mut bytes = Vec::new();
    File::open(path)?.take(MAX_FILE_BYTES as u64 + 1).read_to_end(&mut bytes)?;
    if bytes.len() > MAX_FILE_BYTES {
        return Err(io::Error::other(format!("it is larger than {} MB", MAX_FILE_BYTES >> 20)));
    }
    Ok(encoding::decode(&bytes))
}

/// Gives a file new contents in one step. It keeps its permissions.
pub(crate) fn replace_file(path: &Path, contents: &[u8]) -> io::Result<()> {
    let path = std::fs::canonicalize(path)?;
    let directory = path.parent().unwrap_or(&path);
    let mut new = tempfile::NamedTempFile::new_in(directory)?;
    io::Write::write_all(&mut new, contents)?;
    new.as_file().set_permissions(path.metadata()?.permissions())?;
    new.as_file().sync_all()?;
    new.persist(&path)?;
    File::open(directory)?.sync_all()
}

fn apply_line(config: &mut Config, line: &str) -> Result<(), String> {
    let words = words::split(line)?;
    let Some((name, values)) = words.split_first() else {
        return Ok(());
    };
    let setting = Setting::find(name).ok_or_else(|| {
        let valid = nearest(name, SETTINGS.iter().map(|setting| setting.name));
        format!("unknown setting '{}'; the nearest valid name is '{valid}'", excerpt(name))
    })?;
    let name = setting.name;
    match values {
        [] => Err(format!("'{name}' needs a value: {}", (setting.describe)())),
        [sign, ..] if sign == "=" => Err(format!("write the value of '{name}' without '='")),
        [_, _, ..] if !setting.takes_several_words => {
            Err(format!("'{name}' takes one value, not {}: {}", values.len(), (setting.describe)()))
        }
        _ => config.apply(setting, &values.join(" ")),
    }
}
