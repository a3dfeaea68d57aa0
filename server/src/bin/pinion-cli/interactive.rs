//! The prompt, with history and completion.

use std::env;
use std::path::PathBuf;

use pinion_protocol::split_line;
use rustyline::completion::Completer;
use rustyline::error::ReadlineError;
use rustyline::{CompletionType, Config, Context, Editor, Helper, Highlighter, Hinter, Validator};

use crate::session::Session;
use crate::{Outcome, UNBALANCED, ends_input, is_any};

const HISTORY_LINES: usize = 1000;

pub fn run(session: &mut Session) -> Outcome {
    let config = Config::builder().completion_type(CompletionType::List);
    let mut editor = Editor::with_config(config.max_history_size(HISTORY_LINES)?.build())?;
    editor.set_helper(Some(CommandNames(session.command_names())));
    let mut history = history_path();
    if let Some(path) = history.as_ref().filter(|path| path.exists())
        && let Err(error) = editor.load_history(path)
    {
        eprintln!("Cannot read {}: {error}", path.display());
    }
    loop {
        let line = match editor.readline(&session.prompt()) {
            Err(ReadlineError::Eof | ReadlineError::Interrupted) => return Ok(()),
            line => line?,
        };
        let Some(command) = split_line(line.as_bytes()) else {
            eprintln!("{UNBALANCED}");
            continue;
        };
        if command.is_empty() {
            continue;
        }
        if !may_hold_password(&command) {
            editor.add_history_entry(&line)?;
            if let Some(path) = &history
                && let Err(error) = editor.append_history(path)
            {
                eprintln!("Cannot write {}: {error}", path.display());
                history = None;
            }
        }
        if ends_input(&command) {
            return Ok(());
        } else if is_any(&command, &["clear"]) {
            editor.clear_screen()?;
        } else if let Err(error) = session.run(&command) {
            eprintln!("Error: {error}");
        }
    }
}

fn history_path() -> Option<PathBuf> {
    match env::var_os("PINION_HISTFILE") {
        Some(path) => (!path.is_empty() && path != "/dev/null").then(|| path.into()),
        None => Some(env::home_dir()?.join(".pinion_history")),
    }
}

fn may_hold_password(command: &[Vec<u8>]) -> bool {
    let hints_at_secret = |word: &Vec<u8>| {
        let word = String::from_utf8_lossy(word).to_lowercase();
        ["auth", "pass", "secret"].iter().any(|hint| word.contains(hint))
    };
    is_any(command, &["auth", "acl setuser"])
        || is_any(command, &["hello", "migrate", "config set", "sentinel"])
            && command.iter().any(hints_at_secret)
}

/// Lower-case names, such as `get` and `config get`.
#[derive(Helper, Highlighter, Hinter, Validator)]
struct CommandNames(Vec<String>);

impl CommandNames {
    /// Where the last word of `typed` starts, and what it could become, in the letter case typed.
    fn candidates(&self, typed: &str) -> (usize, Vec<String>) {
        let start = typed.rfind(' ').map_or(0, |space| space + 1);
        let prefix = typed.trim_start().to_ascii_lowercase();
        let earlier_words = prefix.rfind(' ').map_or(0, |space| space + 1);
        let shouts = typed.contains(|letter: char| letter.is_ascii_uppercase());
        let matching = self.0.iter().filter(|name| name.starts_with(&prefix));
        let words = matching.map(|name| &name[earlier_words..]).filter(|word| !word.contains(' '));
        (start, words.map(|word| if shouts { word.to_uppercase() } else { word.into() }).collect())
    }
}

impl Completer for CommandNames {
    type Candidate = String;

    fn complete(
        &self,
        line: &str,
        cursor: usize,
        _: &Context<'_>,
    ) -> rustyline::Result<(usize, Vec<String>)> {
        Ok(self.candidates(&line[..cursor]))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn passwords_stay_out_of_the_history() {
        let is_secret = |line: &str| may_hold_password(&split_line(line.as_bytes()).unwrap());
        for line in [
            "auth p",
            "'AUTH' u p",
            "HELLO 3 AUTH u p",
            "config set port 1 requirepass p",
            "ACL SETUSER u >p",
            "MIGRATE h 1 k 0 0 AUTH2 u p",
        ] {
            assert!(is_secret(line), "{line}");
        }
        for line in ["GET auth", "HELLO 3", "CONFIG SET port 1"] {
            assert!(!is_secret(line), "{line}");
        }
    }

    #[test]
    fn commands_and_subcommands_complete() {
        let names = CommandNames(["config", "config get", "copy"].map(String::from).into());
        assert_eq!(names.candidates("co"), (0, vec!["config".into(), "copy".into()]));
        assert_eq!(names.candidates(" CONFIG g"), (8, vec!["GET".into()]));
        assert_eq!(names.candidates("copy é"), (5, vec![]));
    }
}
