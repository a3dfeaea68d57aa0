//! Finds a command by its name or opcode.

use std::sync::LazyLock;

use pinion_protocol::{Arg, Opcode};
use pinion_store::spec::{Action, Command, DataCommand, Error, Flags, Group, Spec};

pub(crate) use super::Handler;
use super::all_session_commands;
use crate::base::Gate;

const MAX_NAME: usize = 24;
const BUCKET_BITS: u32 = 11;

pub(crate) static TABLE: LazyLock<Table> = LazyLock::new(Table::new);

pub(crate) struct Registered {
    pub(crate) spec: &'static Spec,
    pub(crate) implementation: Implementation,
    /// The index of its key, if it is a data command with exactly one and needs nothing else.
    pub(crate) only_key: Option<u8>,
    /// The bits of the gate that take it off the direct way to its key.
    pub(crate) heeds: Gate,
    /// Whether it can give a key what a blocked command waits for.
    pub(crate) may_wake: bool,
    pub(crate) may_write: bool,
    /// Whether it takes little time, however much the server holds.
    pub(crate) is_quick: bool,
    /// Whether it is refused when memory is short.
    pub(crate) grows: bool,
    /// Whether it can take far more memory than its arguments do.
    pub(crate) amplifies: bool,
    /// Whether it runs a script that may write.
    pub(crate) runs_writes: bool,
    /// Its place in [`Table::all`].
    pub(crate) index: u16,
    pub(crate) subcommands: Vec<u16>,
    /// The name after any `|`, and the bits of it that may differ in case.
    name: Folded,
    letters: Folded,
}

#[derive(Clone, Copy)]
pub(crate) enum Implementation {
    Data(&'static DataCommand),
    Session(Handler),
}

/// A name of up to 24 bytes as integers: overlapping words that cover it, and its length.
#[derive(Clone, Copy, PartialEq, Eq)]
struct Folded([u64; 4]);

impl Folded {
    #[inline(always)]
    fn new(name: &[u8]) -> Option<Self> {
        let len = name.len();
        let words = if let [first, .., last] = *name
            && len < 4
        {
            [u64::from_le_bytes([first, name[len / 2], last, 0, 0, 0, 0, 0]), 0, 0]
        } else if len < 8 {
            let half = |bytes: &[u8; 4]| u64::from(u32::from_le_bytes(*bytes));
            [half(name.first_chunk()?) | half(name.last_chunk()?) << 32, 0, 0]
        } else if len <= MAX_NAME {
            [name.first_chunk()?, name.last_chunk()?, name[len / 2 - 4..].first_chunk()?]
                .map(|bytes| u64::from_le_bytes(*bytes))
        } else {
            return None;
        };
        Some(Self([words[0], words[1], words[2], len as u64]))
    }

    #[inline(always)]
    fn bucket(self) -> usize {
        const ANY_CASE: u64 = 0x2020_2020_2020_2020;
        let mixed = (self.0[0] | ANY_CASE) ^ (self.0[1] | ANY_CASE).rotate_left(3);
        (mixed.wrapping_mul(0x9E37_79B9_7F4A_7C15) >> (64 - BUCKET_BITS)) as usize
    }
}

impl Registered {
    fn new(index: usize, spec: &'static Spec, implementation: Implementation) -> Self {
        let name = spec.name.rsplit('|').next().unwrap_or_default().as_bytes();
        let letters: Vec<u8> = name.iter().map(|c| u8::from(c.is_ascii_lowercase()) << 5).collect();
        let fold = |name| Folded::new(name).expect("command names have 2 to 24 bytes");
        let only_key = match (implementation, spec.keys()) {
            (Implementation::Data(Command { action: Action::Whole(_), .. }), [keys]) => {
                keys.only_index().map(|index| index as u8)
            }
            _ => None,
        };
        let (name, letters, subcommands) = (fold(name), fold(&letters), Vec::new());
        let creates = spec.flags.has(Flags::DENY_OOM) && spec.group != Group::String;
        let is_script = matches!(implementation, Implementation::Session(Handler::Script(_)));
        let runs_writes = is_script && !spec.flags.has(Flags::READONLY);
        let may_wake = creates
            || runs_writes
            || spec.flags.has(Flags::WRITE) && matches!(spec.group, Group::Generic | Group::Stream);
        let grows = spec.flags.has(Flags::DENY_OOM);
        let copies_keys = only_key.is_none()
            && !matches!(
                implementation,
                Implementation::Data(Command { action: Action::PerKey { .. }, .. })
            );
        let is_sized_by_numbers =
            matches!(spec.group, Group::Bitmap | Group::Bloom | Group::HyperLogLog | Group::Json);
        Self {
            is_quick: spec.flags.has(Flags::FAST)
                || only_key.is_some() && spec.group == Group::String,
            grows,
            amplifies: grows
                && (copies_keys || is_sized_by_numbers || spec.flags.has(Flags::AMPLIFIES)),
            spec,
            implementation,
            only_key,
            heeds: if may_wake { Gate::all() } else { !Gate::LINKED },
            may_wake,
            may_write: spec.flags.has(Flags::WRITE)
                || matches!(implementation, Implementation::Session(Handler::Exec))
                || runs_writes,
            runs_writes,
            index: index as u16,
            subcommands,
            name,
            letters,
        }
    }

    #[inline(always)]
    fn is_named(&self, name: Folded) -> bool {
        let differs = |word: usize| (name.0[word] | self.letters.0[word]) ^ self.name.0[word];
        differs(0) | differs(1) | differs(2) | (name.0[3] ^ self.name.0[3]) == 0
    }

    pub(crate) fn is_exec(&self) -> bool {
        matches!(self.implementation, Implementation::Session(Handler::Exec))
    }

    /// Whether a write pause holds it, and a read-only script may not call it.
    pub(crate) fn counts_as_write(&self) -> bool {
        self.spec.flags.has(Flags::WRITE.and(Flags::MAY_REPLICATE)) || self.runs_writes
    }

    /// Whether this call waits if it finds nothing. A read of streams does so only with an option.
    pub(crate) fn blocks(&self, args: &[Arg]) -> bool {
        matches!(
            self.implementation,
            Implementation::Data(Command { action: Action::Blocking(..), .. })
        ) && (self.spec.group != Group::Stream || args.iter().any(|arg| arg.is("block")))
    }

    pub(crate) fn is_subcommand(&self) -> bool {
        self.spec.name.contains('|')
    }
}

pub(crate) struct Table {
    /// Subcommands too.
    pub(crate) all: Vec<Registered>,
    /// Indexes into `all`, with linear probing. An empty bucket's is out of range.
    buckets: Box<[u16; 1 << BUCKET_BITS]>,
    by_opcode: Box<[u16; Opcode::COUNT]>,
}

impl Table {
    fn new() -> Self {
        let data = pinion_store::commands::all().map(|c| (&c.spec, Implementation::Data(c)));
        let session = all_session_commands().map(|c| (&c.spec, Implementation::Session(c.action)));
        let register =
            |(index, (spec, implementation))| Registered::new(index, spec, implementation);
        let mut table = Self {
            all: data.chain(session).enumerate().map(register).collect(),
            buckets: Box::new([u16::MAX; _]),
            by_opcode: Box::new([u16::MAX; _]),
        };
        for command in table.all.iter().filter(|command| !command.is_subcommand()) {
            let mut bucket = command.name.bucket();
            while table.buckets[bucket] != u16::MAX {
                bucket = (bucket + 1) % table.buckets.len();
            }
            table.buckets[bucket] = command.index;
        }
        for index in 0..table.all.len() {
            if let Some((container, _)) = table.all[index].spec.name.split_once('|') {
                let container = table.named(container.as_bytes()).expect("containers are declared");
                let container = usize::from(container.index);
                table.all[container].subcommands.push(index as u16);
            }
        }
        for opcode in Opcode::all() {
            let command = table.named(opcode.name().as_bytes());
            table.by_opcode[opcode.index()] = command.map_or(u16::MAX, |command| command.index);
        }
        table
    }

    /// A top-level command, in any letter case.
    #[inline(always)]
    pub(crate) fn named(&self, name: &[u8]) -> Option<&Registered> {
        let name = Folded::new(name)?;
        let mut bucket = name.bucket();
        loop {
            let command = self.all.get(usize::from(self.buckets[bucket % self.buckets.len()]))?;
            if command.is_named(name) {
                return Some(command);
            }
            bucket += 1;
        }
    }

    pub(crate) fn top_level(&self) -> impl Iterator<Item = &Registered> {
        self.all.iter().filter(|command| !command.is_subcommand())
    }

    pub(crate) fn subcommands(&self, container: &Registered) -> impl Iterator<Item = &Registered> {
        container.subcommands.iter().map(|&index| &self.all[usize::from(index)])
    }

    pub(crate) fn subcommand(&self, container: &Registered, name: &[u8]) -> Option<&Registered> {
        let name = Folded::new(name)?;
        self.subcommands(container).find(|command| command.is_named(name))
    }

    /// A command, or a subcommand written as `container|name`.
    pub(crate) fn by_full_name(&self, name: &[u8]) -> Option<&Registered> {
        let mut parts = name.splitn(2, |&byte| byte == b'|');
        let command = self.named(parts.next()?)?;
        parts.next().map_or(Some(command), |name| self.subcommand(command, name))
    }

    /// The command or subcommand that `args` name, however many they are.
    #[cold]
    pub(crate) fn meant_by(&self, args: &[Arg]) -> Option<&Registered> {
        let command = self.named(args[0].bytes())?;
        match args.get(1) {
            Some(name) if !command.subcommands.is_empty() => self.subcommand(command, name.bytes()),
            _ => Some(command),
        }
    }

    /// Whether a frame with this opcode and first argument calls a top-level `command`.
    #[inline(always)]
    pub(crate) fn is_name_of(
        &self,
        command: &Registered,
        opcode: Option<Opcode>,
        name: Arg,
    ) -> bool {
        match opcode {
            Some(opcode) => self.by_opcode[opcode.index()] == command.index,
            None => Folded::new(name.bytes()).is_some_and(|name| command.is_named(name)),
        }
    }

    /// The command or subcommand that `args` call, if it exists and takes that many arguments.
    #[inline(always)]
    pub(crate) fn resolve(
        &self,
        opcode: Option<Opcode>,
        args: &[Arg],
    ) -> Result<&Registered, Error> {
        let found = match opcode {
            Some(opcode) => self.all.get(usize::from(self.by_opcode[opcode.index()])),
            None => self.named(args[0].bytes()),
        };
        let mut command = found.ok_or_else(|| unknown_command(args))?;
        if !command.subcommands.is_empty() && args.len() > 1 {
            let subcommand = self.subcommand(command, args[1].bytes());
            command = subcommand.ok_or_else(|| unknown_subcommand(command, args[1]))?;
        }
        if command.spec.accepts(args.len()) {
            Ok(command)
        } else {
            Err(Error::wrong_arity(command.spec.name))
        }
    }
}

const QUOTED: usize = 128;

fn excerpt(arg: Arg, longest: usize) -> Vec<u8> {
    arg.to_text().iter().copied().take(longest).take_while(|&byte| byte != 0).collect()
}

#[cold]
fn unknown_command(args: &[Arg]) -> Error {
    let mut quoted = Vec::new();
    for &arg in &args[1..] {
        if quoted.len() >= QUOTED {
            break;
        }
        quoted.extend([b"'", &excerpt(arg, QUOTED - quoted.len())[..], b"' "].concat());
    }
    let name = excerpt(args[0], QUOTED);
    [b"ERR unknown command '", &name[..], b"', with args beginning with: ", &quoted].concat().into()
}

#[cold]
fn unknown_subcommand(container: &Registered, name: Arg) -> Error {
    let hint = format!("'. Try {} HELP.", container.spec.name.to_uppercase());
    Error::quoting("ERR unknown subcommand '", &excerpt(name, QUOTED), &hint)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_name_matches_in_any_case_and_nothing_else_does() {
        for command in TABLE.top_level() {
            let name = command.spec.name.as_bytes();
            for (at, byte) in (0..name.len()).flat_map(|at| (0..=255).map(move |byte| (at, byte))) {
                let mut changed = name.to_vec();
                changed[at] = byte;
                let found = TABLE.named(&changed).is_some_and(|found| found.index == command.index);
                assert_eq!(found, changed.eq_ignore_ascii_case(name), "{}", changed.escape_ascii());
            }
        }
    }
}
