//! Which commands, keys and channels a set of rules allows.

use std::fmt;

use pinion_protocol::Arg;
use pinion_store::glob;
use pinion_store::pubsub::Feed;
use pinion_store::spec::{Action, Flags, Reach};

use super::foreign::is_foreign;
use crate::commands::table::{Handler, Implementation, Registered, TABLE};

pub(super) const SYNTAX: &str = "Syntax error";
const UNKNOWN: &str = "Unknown command or category name in ACL";
const AFTER_ALL_KEYS: &str = "Adding a pattern after the * pattern (or the 'allkeys' flag) is not \
    valid and does not have any effect. Try 'resetkeys' to start with an empty list of patterns";
const AFTER_ALL_CHANNELS: &str = "Adding a pattern after the * pattern (or the 'allchannels' flag) \
    is not valid and does not have any effect. Try 'resetchannels' to start with an empty list of \
    channels";

/// Redis's, so that its rules load even where no command here is in the category.
pub(crate) const CATEGORIES: &str = "keyspace read write set sortedset list hash string bitmap \
    hyperloglog geo stream pubsub admin fast slow blocking dangerous connection transaction scripting \
    json bloom search";

const READ: u8 = 1;
const WRITE: u8 = 2;

#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum Denial<'a> {
    Command,
    Key(&'a [u8]),
    Channel(&'a [u8]),
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub(crate) struct Permissions {
    /// By index in the command table.
    commands: Vec<bool>,
    /// Commands that are not allowed otherwise, each with a first argument that allows it.
    first_arguments: Vec<(u16, String)>,
    /// What made those two, starting with `+@all` or `-@all`.
    command_rules: Vec<String>,
    keys: Vec<(u8, String)>,
    channels: Vec<String>,
}

impl Permissions {
    pub(super) fn none(all_channels: bool) -> Self {
        Self {
            commands: vec![false; TABLE.all.len()],
            first_arguments: Vec::new(),
            command_rules: vec!["-@all".into()],
            keys: Vec::new(),
            channels: Vec::from_iter(all_channels.then(|| "*".into())),
        }
    }

    pub(super) fn all() -> Self {
        let mut all = Self::none(true);
        ["allkeys", "allcommands"].iter().for_each(|rule| all.apply(rule).expect("a valid rule"));
        all
    }

    fn has_all_keys(&self, access: u8) -> bool {
        self.keys.iter().any(|(own, pattern)| own & access == access && pattern == "*")
    }

    fn has_all_channels(&self) -> bool {
        self.channels == ["*"]
    }

    pub(super) fn allows_everything(&self) -> bool {
        self.command_rules == ["+@all"]
            && self.has_all_keys(READ | WRITE)
            && self.has_all_channels()
    }

    pub(super) fn apply(&mut self, rule: &str) -> Result<(), &'static str> {
        // A rule has to survive being written to a file as one word.
        if rule.contains(|letter: char| letter.is_whitespace() || letter.is_control()) {
            return Err(SYNTAX);
        }
        match &*rule.to_ascii_lowercase() {
            "allkeys" | "~*" => self.keys = vec![(READ | WRITE, "*".into())],
            "resetkeys" => self.keys.clear(),
            "allchannels" | "&*" => self.channels = vec!["*".into()],
            "resetchannels" => self.channels.clear(),
            "allcommands" => self.apply_to_commands(true, "@all")?,
            "nocommands" => self.apply_to_commands(false, "@all")?,
            // Valkey's word for what is always so here.
            "alldbs" => {}
            lower => match rule.split_at_checked(1).ok_or(SYNTAX)? {
                (sign @ ("+" | "-"), _) => self.apply_to_commands(sign == "+", &lower[1..])?,
                ("~", pattern) => self.add_keys(READ | WRITE, pattern)?,
                ("%", rest) => {
                    let (letters, pattern) = rest.split_once('~').ok_or(SYNTAX)?;
                    let access = match &*letters.to_ascii_uppercase() {
                        "R" => READ,
                        "W" => WRITE,
                        "RW" | "WR" => READ | WRITE,
                        _ => return Err(SYNTAX),
                    };
                    self.add_keys(access, pattern)?;
                }
                ("&", _) if self.has_all_channels() => return Err(AFTER_ALL_CHANNELS),
                ("&", pattern) if self.channels.iter().any(|own| own == pattern) => {}
                ("&", pattern) => self.channels.push(pattern.into()),
                _ => return Err(SYNTAX),
            },
        }
        Ok(())
    }

    fn add_keys(&mut self, access: u8, pattern: &str) -> Result<(), &'static str> {
        if self.has_all_keys(READ | WRITE) {
            return Err(AFTER_ALL_KEYS);
        }
        match self.keys.iter_mut().find(|(_, own)| own == pattern) {
            Some((own, _)) => *own |= access,
            None => self.keys.push((access, pattern.into())),
        }
        if self.has_all_keys(READ | WRITE) {
            self.keys.retain(|(_, pattern)| pattern == "*");
        }
        Ok(())
    }

    fn apply_to_commands(&mut self, allow: bool, name: &str) -> Result<(), &'static str> {
        let covers = |command: &Registered| match name.strip_prefix('@') {
            Some(category) => {
                category == "all" || command.spec.categories().any(|own| own == category)
            }
            None => command.spec.name == name || command.spec.name.split('|').next() == Some(name),
        };
        let is_category = |name| CATEGORIES.split(' ').any(|known| known == name);
        let known = TABLE.all.iter().any(covers)
            || name.strip_prefix('@').is_some_and(is_category)
            || is_foreign(name);
        match name.rsplit_once('|') {
            _ if known => {}
            Some((command, argument)) if allow => self.allow_first_argument(command, argument)?,
            _ => return Err(UNKNOWN),
        }
        self.first_arguments.retain(|&(index, _)| !covers(&TABLE.all[usize::from(index)]));
        for (command, allowed) in TABLE.all.iter().zip(&mut self.commands) {
            *allowed = if covers(command) { allow } else { *allowed };
        }
        let is_overridden = |rule: &str| rule == name || rule.split('|').next() == Some(name);
        self.command_rules.retain(|rule| name != "@all" && !is_overridden(&rule[1..]));
        self.command_rules.push(format!("{}{name}", if allow { '+' } else { '-' }));
        Ok(())
    }

    fn allow_first_argument(&mut self, name: &str, argument: &str) -> Result<(), &'static str> {
        match TABLE.by_full_name(name.as_bytes()) {
            None if is_foreign(name) => {}
            Some(command) if command.is_subcommand() => {
                return Err("Allowing first-arg of a subcommand is not supported");
            }
            Some(_) if argument.is_empty() => return Err(SYNTAX),
            Some(command) if command.subcommands.is_empty() => {
                self.first_arguments.retain(|own| (own.0, &*own.1) != (command.index, argument));
                self.first_arguments.push((command.index, argument.into()));
            }
            _ => return Err(UNKNOWN),
        }
        Ok(())
    }

    fn allows_call(&self, command: &Registered, args: &[Arg]) -> bool {
        let is_first = |own: &str| {
            args.get(1).is_some_and(|first| first.to_text().eq_ignore_ascii_case(own.as_bytes()))
        };
        self.commands[usize::from(command.index)]
            || command.spec.flags.has(Flags::NO_AUTH)
            || self
                .first_arguments
                .iter()
                .any(|(index, own)| *index == command.index && is_first(own))
    }

    /// A pattern is allowed only if it is one of the permitted patterns itself.
    pub(super) fn allows_reading(&self, key: &[u8]) -> bool {
        self.keys
            .iter()
            .any(|(own, pattern)| own & READ != 0 && glob::matches(pattern.as_bytes(), key))
    }

    pub(super) fn allows_channel(&self, name: &[u8], is_pattern: bool) -> bool {
        let allows = |own: &[u8]| if is_pattern { own == name } else { glob::matches(own, name) };
        self.has_all_channels() || self.channels.iter().any(|own| allows(own.as_bytes()))
    }

    pub(super) fn check<'a>(
        &self,
        command: &Registered,
        args: &[Arg<'a>],
    ) -> Result<(), Denial<'a>> {
        if !self.allows_call(command, args) {
            return Err(Denial::Command);
        }
        for keys in command.spec.keys().iter().filter(|keys| keys.applies_to(args)) {
            let needed = keys.access_of(args).flags().fold(0, |needed, flag| match flag {
                "access" => needed | READ,
                "insert" | "update" | "delete" => needed | WRITE,
                _ => needed,
            });
            for key in keys.positions(args).map(|position| args[position].bytes()) {
                let allows = |(own, pattern): &(u8, String)| {
                    own & needed == needed && glob::matches(pattern.as_bytes(), key)
                };
                if !self.keys.iter().any(allows) {
                    return Err(Denial::Key(key));
                }
            }
        }
        let (channels, are_patterns) = match command.implementation {
            Implementation::Session(Handler::Subscribe(feed)) => {
                (&args[1..], feed == Feed::Pattern)
            }
            Implementation::Data(data) => match data.action {
                Action::Broadcast(_) => (&args[1..2], false),
                // With patterns, `SORT` reads keys that nobody can name in advance.
                Action::Reaching(_, reach)
                    if !command.spec.keys().is_empty()
                        && !self.has_all_keys(READ)
                        && reach(args, 1) == Reach::AllShards =>
                {
                    return Err(Denial::Key(b"*"));
                }
                _ => return Ok(()),
            },
            Implementation::Session(_) => return Ok(()),
        };
        let mut names = channels.iter().map(|name| name.bytes());
        names
            .find(|name| !self.allows_channel(name, are_patterns))
            .map_or(Ok(()), |name| Err(Denial::Channel(name)))
    }

    /// The rules for commands, keys and channels, as `ACL GETUSER` shows them.
    pub(crate) fn describe(&self) -> [String; 3] {
        let key = |(access, pattern): &(u8, String)| {
            format!("{}~{pattern}", ["", "%R", "%W", ""][usize::from(*access)])
        };
        [
            self.command_rules.join(" "),
            Vec::from_iter(self.keys.iter().map(key)).join(" "),
            Vec::from_iter(self.channels.iter().map(|pattern| format!("&{pattern}"))).join(" "),
        ]
    }
}

impl fmt::Display for Permissions {
    fn fmt(&self, out: &mut fmt::Formatter) -> fmt::Result {
        let [commands, keys, channels] = self.describe();
        let reset = if self.has_all_channels() { "" } else { "resetchannels" };
        let words =
            [&keys, reset, &channels, &commands].into_iter().filter(|word| !word.is_empty());
        out.write_str(&Vec::from_iter(words).join(" "))
    }
}
