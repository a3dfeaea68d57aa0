//! `CONFIG REWRITE`: changes as few lines as it takes for the file to give the running values.

use std::collections::BTreeSet;
use std::path::Path;
use std::{io, mem};

use super::settings::{SETTINGS, Setting};
use super::{Config, file, words};
use crate::base::file_system::replace_file;
use crate::base::{encoding, text};

const USER: &str = "user";

impl Config {
    /// Replaces the file at `path` with one that reads back as this configuration, or leaves it.
    pub(crate) fn rewrite(&self, path: &Path) -> io::Result<()> {
        let mut draft = Draft::new(match path.metadata() {
            Ok(old) if old.is_file() => text::read(path)?,
            Ok(_) => return Err(io::Error::other("it is not a regular file")),
            Err(error) if error.kind() == io::ErrorKind::NotFound => Vec::new(),
            Err(error) => return Err(error),
        });
        for setting in self.differences(&draft.read(path)?) {
            let place = draft.remove(setting);
            draft.insert(place, setting, &(setting.get)(self));
        }
        // What still differs is overridden by a later `include`, so it moves to the end.
        for setting in self.differences(&draft.read(path)?) {
            let place = Place { index: usize::MAX, ..draft.remove(setting) };
            draft.insert(place, setting, &(setting.get)(self));
        }
        if self.aclfile.is_none() {
            self.rewrite_users(&mut draft, path)?;
        }
        match self.differences(&draft.read(path)?).first() {
            Some(setting) => Err(would_not_read_back(setting)),
            None => replace_file(path, &draft.lines.concat()),
        }
    }

    fn differences(&self, other: &Config) -> Vec<&'static Setting> {
        let differs = |setting: &&Setting| (setting.get)(other) != (setting.get)(self);
        SETTINGS.iter().filter(|setting| setting.name != USER).filter(differs).collect()
    }

    /// Comes last, since `requirepass` and `acl-pubsub-default` bear on what the lines mean.
    fn rewrite_users(&self, draft: &mut Draft, path: &Path) -> io::Result<()> {
        let setting = Setting::find(USER).expect("it is a setting");
        let users_of = |draft: &Draft| -> io::Result<BTreeSet<String>> {
            Ok(draft.read(path)?.start_users().map_err(io::Error::other)?.lines().collect())
        };
        let running = BTreeSet::from_iter(self.users.lines());
        if users_of(draft)? == running {
            return Ok(());
        }
        let mut place = draft.remove(setting);
        // Those that included files declare, and an unchanged default user, need no line.
        for line in running.difference(&users_of(draft)?) {
            let next = Place { index: place.index.saturating_add(1), comment: String::new() };
            draft.insert(mem::replace(&mut place, next), setting, line);
        }
        if users_of(draft)? == running { Ok(()) } else { Err(would_not_read_back(setting)) }
    }
}

fn would_not_read_back(setting: &Setting) -> io::Error {
    io::Error::other(format!("the value of '{}' would not read back", setting.name))
}

/// Lines stay bytes, with their ends, so that those which are not edited do not change.
struct Draft {
    lines: Vec<Vec<u8>>,
    line_end: &'static str,
}

/// Where a setting's line goes, and the comment that follows its value.
struct Place {
    index: usize,
    comment: String,
}

impl Draft {
    fn new(mut bytes: Vec<u8>) -> Self {
        // UTF-8 lines cannot be added to UTF-16, nor any after DOS's end-of-file mark.
        if bytes.contains(&0) || bytes.ends_with(b"\x1a") {
            bytes = encoding::decode(&bytes).into_bytes();
        }
        let line_end = if bytes.windows(2).any(|pair| pair == b"\r\n") { "\r\n" } else { "\n" };
        if bytes.last().is_some_and(|last| !b"\r\n".contains(last)) {
            bytes.extend(line_end.as_bytes());
        }
        let lines = bytes.chunk_by(|&a, &b| a != b'\n' && (a != b'\r' || b == b'\n'));
        Self { lines: lines.map(<[u8]>::to_vec).collect(), line_end }
    }

    fn read(&self, path: &Path) -> io::Result<Config> {
        let mut config = Config::default();
        file::apply(&mut config, path, &self.lines.concat()).map_err(io::Error::other)?;
        Ok(config)
    }

    /// Empties the setting's lines, but for their comments, and returns the place of the last.
    fn remove(&mut self, setting: &Setting) -> Place {
        let mut last = Place { index: usize::MAX, comment: String::new() };
        for index in 0..self.lines.len() {
            let line = encoding::decode(&self.lines[index]);
            let Ok((words, comment)) = words::split(line.trim_end()) else { continue };
            let named = words.first().and_then(|name| Setting::find(name));
            if named.is_some_and(|named| named.name == setting.name) {
                if !last.comment.is_empty() {
                    self.lines[last.index] = (last.comment + self.line_end).into_bytes();
                }
                self.lines[index].clear();
                last = Place { index, comment: comment.to_owned() };
            }
        }
        last
    }

    fn insert(&mut self, place: Place, setting: &Setting, value: &str) {
        let mut words = vec![setting.name.to_owned()];
        if setting.takes_several_words {
            words.extend(value.split(' ').map(words::quote));
        } else {
            words.push(words::quote(value));
        }
        words.extend(Some(place.comment).filter(|comment| !comment.is_empty()));
        let line = words.join(" ") + self.line_end;
        self.lines.insert(place.index.min(self.lines.len()), line.into_bytes());
    }
}
