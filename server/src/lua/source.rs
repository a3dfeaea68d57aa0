//! What is read from a source without running it: its digest and its `#!` line.

use pinion_protocol::split_line;
use pinion_store::spec::{Error, Result};
use sha1::{Digest, Sha1};

/// In lower-case hexadecimal.
pub(crate) type Sha = [u8; 40];

pub(crate) fn sha_of(source: &[u8]) -> Sha {
    let digest = Sha1::digest(source);
    std::array::from_fn(|at| {
        let byte = digest[at / 2];
        b"0123456789abcdef"[usize::from(if at % 2 == 0 { byte >> 4 } else { byte & 15 })]
    })
}

/// The flags of a `#!lua` line or of a function.
#[derive(Clone, Copy, Default)]
pub(crate) struct ScriptFlags {
    pub(crate) no_writes: bool,
    pub(crate) allow_oom: bool,
    pub(crate) allow_stale: bool,
    pub(crate) no_cluster: bool,
    pub(crate) allow_cross_slot_keys: bool,
}

impl ScriptFlags {
    pub(crate) fn names(mut self) -> impl Iterator<Item = &'static str> {
        self.by_name().map(|(name, is_set)| is_set.then_some(name)).into_iter().flatten()
    }

    /// None if there is no such flag.
    pub(super) fn set(&mut self, name: &[u8]) -> Option<()> {
        let (_, flag) = self.by_name().into_iter().find(|(known, _)| known.as_bytes() == name)?;
        *flag = true;
        Some(())
    }

    fn by_name(&mut self) -> [(&'static str, &mut bool); 5] {
        [
            ("no-writes", &mut self.no_writes),
            ("allow-oom", &mut self.allow_oom),
            ("allow-stale", &mut self.allow_stale),
            ("no-cluster", &mut self.no_cluster),
            ("allow-cross-slot-keys", &mut self.allow_cross_slot_keys),
        ]
    }
}

/// Parts a `#!` line from the code, which keeps the line break so that lines keep their numbers.
fn split_shebang(source: &[u8]) -> Option<(&[u8], &[u8])> {
    source.starts_with(b"#!").then(|| {
        source.split_at(source.iter().position(|&byte| byte == b'\n').unwrap_or(source.len()))
    })
}

pub(super) fn code_of(source: &[u8]) -> &[u8] {
    split_shebang(source).map_or(source, |(_, code)| code)
}

/// The engine's name and the options after it.
fn words_of(line: &[u8]) -> Option<(Vec<u8>, Vec<Vec<u8>>)> {
    let mut words = split_line(line)?.into_iter();
    Some((words.next()?.get(2..)?.to_vec(), words.collect()))
}

pub(super) fn script_flags(source: &[u8]) -> Result<Option<ScriptFlags>> {
    let Some((line, code)) = split_shebang(source) else { return Ok(None) };
    if code.is_empty() {
        return Err(Error::new("ERR Invalid script shebang"));
    }
    let (engine, options) =
        words_of(line).ok_or(Error::new("ERR Invalid engine in script shebang"))?;
    let mut flags = ScriptFlags::default();
    for option in options {
        let names = option
            .strip_prefix(b"flags=")
            .ok_or_else(|| Error::quoting("ERR Unknown lua shebang option: ", &option, ""))?;
        for name in names.split(|&byte| byte == b',').filter(|_| !names.is_empty()) {
            let unknown = || Error::quoting("ERR Unexpected flag in script shebang: ", name, "");
            flags.set(name).ok_or_else(unknown)?;
        }
    }
    if !engine.eq_ignore_ascii_case(b"lua") {
        return Err(Error::quoting("ERR Could not find scripting engine '", &engine, "'"));
    }
    Ok(Some(flags))
}

pub(super) fn library_name(source: &[u8]) -> Result<String> {
    let (line, code) = split_shebang(source).ok_or(Error::new("ERR Missing library metadata"))?;
    let (engine, options) = words_of(line)
        .filter(|_| !code.is_empty())
        .ok_or(Error::new("ERR Invalid library metadata"))?;
    let mut name = None;
    for option in &options {
        let (_, value) = option
            .split_at_checked(b"name=".len())
            .filter(|(key, _)| key.eq_ignore_ascii_case(b"name="))
            .ok_or_else(|| Error::quoting("ERR Invalid metadata value given: ", option, ""))?;
        if name.replace(value).is_some() {
            let text = "ERR Invalid metadata value, name argument was given multiple times";
            return Err(Error::new(text));
        }
    }
    let name = checked_name("Library", name.ok_or(Error::new("ERR Library name was not given"))?)?;
    if !engine.eq_ignore_ascii_case(b"lua") {
        return Err(Error::quoting("ERR Engine '", &engine, "' not found"));
    }
    Ok(name)
}

pub(super) fn checked_name(kind: &str, name: &[u8]) -> Result<String> {
    if name.is_empty() || !name.iter().all(|&byte| byte.is_ascii_alphanumeric() || byte == b'_') {
        return Err(Error::from(format!(
            "ERR {kind} names can only contain letters, numbers, or underscores(_) and must be at \
             least one character long"
        )));
    }
    Ok(String::from_utf8_lossy(name).into_owned())
}
