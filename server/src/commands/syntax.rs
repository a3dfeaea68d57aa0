//! Reads a declaration's syntax line into the tree that `COMMAND DOCS` gives.
//!
//! An upper-case word is a keyword and any other a value. `[ ]` encloses what is optional, `< >`
//! only groups, `|` parts alternatives, and `a b [a b ...]` repeats.

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Kind {
    Value,
    /// A value that begins the run of keys with this index.
    Key(usize),
    Keyword,
    Choice,
    Block,
}

impl Kind {
    pub(super) fn name(self) -> &'static str {
        match self {
            Self::Value => "string",
            Self::Key(_) => "key",
            Self::Keyword => "pure-token",
            Self::Choice => "oneof",
            Self::Block => "block",
        }
    }
}

#[derive(Debug, PartialEq, Eq)]
pub(super) struct Argument {
    pub(super) name: String,
    pub(super) kind: Kind,
    /// The keyword that comes first, or that is all of it.
    pub(super) token: Option<&'static str>,
    pub(super) optional: bool,
    pub(super) multiple: bool,
    /// Whether each repetition has the keyword again.
    pub(super) multiple_token: bool,
    pub(super) parts: Vec<Argument>,
}

impl Argument {
    fn new(name: String, kind: Kind, parts: Vec<Self>) -> Self {
        Self {
            name,
            kind,
            token: None,
            optional: false,
            multiple: false,
            multiple_token: false,
            parts,
        }
    }

    fn word(word: &'static str) -> Self {
        if word.contains(char::is_lowercase) {
            return Self::new(word.into(), Kind::Value, Vec::new());
        }
        Self { token: Some(word), ..Self::new(word.to_lowercase(), Kind::Keyword, Vec::new()) }
    }

    /// One argument that stands for the whole sequence, unless that is empty.
    fn join(mut sequence: Vec<Self>) -> Option<Self> {
        let first = sequence.first()?;
        if sequence.len() == 1 {
            return sequence.pop();
        }
        let name = format!("{}-block", first.name);
        let token = first.token.filter(|_| first.kind == Kind::Keyword && !first.optional);
        if token.is_some() {
            sequence.remove(0);
            if let [Self { token: None, optional: false, .. }] = sequence[..] {
                return sequence.pop().map(|value| Self { token, ..value });
            }
        }
        Some(Self { token, ..Self::new(name, Kind::Block, sequence) })
    }
}

/// None if the line is malformed.
pub(super) fn parse(mut syntax: &'static str) -> Option<Vec<Argument>> {
    group(&mut syntax, "").filter(|(_, repeats)| !repeats).map(|(arguments, _)| arguments)
}

/// The next word or punctuation mark, which is empty at the end.
fn next_word(rest: &mut &'static str) -> &'static str {
    let text = rest.trim_start();
    let end = text.find([' ', '[', ']', '<', '>', '|']).map_or(text.len(), |end| end.max(1));
    *rest = &text[end..];
    &text[..end]
}

/// Reads through `closer`. Returns the arguments, and whether they ended in `...`.
fn group(rest: &mut &'static str, closer: &str) -> Option<(Vec<Argument>, bool)> {
    let (mut alternatives, mut sequence) = (Vec::new(), Vec::new());
    let repeats = loop {
        match next_word(rest) {
            word if word == closer => break false,
            "..." if next_word(rest) == closer => break true,
            "" | "]" | ">" | "..." => return None,
            "|" => alternatives.push(Argument::join(std::mem::take(&mut sequence))?),
            opener @ ("[" | "<") => {
                let mut optional = opener == "[";
                let (inner, multiple) = group(rest, if optional { "]" } else { ">" })?;
                if multiple && sequence.ends_with(&inner) {
                    sequence.truncate(sequence.len() - inner.len());
                    optional = false;
                }
                let inner = Argument::join(inner)?;
                sequence.push(Argument {
                    optional,
                    multiple: multiple || inner.multiple,
                    multiple_token: multiple && inner.token.is_some() || inner.multiple_token,
                    ..inner
                });
            }
            word => sequence.push(Argument::word(word)),
        }
    };
    if let Some(first) = alternatives.first() {
        let name = format!("{}-choice", first.name);
        alternatives.push(Argument::join(sequence)?);
        sequence = vec![Argument::new(name, Kind::Choice, alternatives)];
    }
    Some((sequence, repeats))
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::commands::table::TABLE;

    /// The line without its `< >`, which the tree does not keep.
    fn write(arguments: &[Argument], separator: &str) -> String {
        let write_one = |argument: &Argument| {
            let body = match argument.kind {
                Kind::Keyword => String::new(),
                Kind::Value | Kind::Key(_) => argument.name.clone(),
                Kind::Choice => write(&argument.parts, "|"),
                Kind::Block => write(&argument.parts, " "),
            };
            let once = format!("{} {body}", argument.token.unwrap_or_default());
            let again = if argument.multiple_token { &once } else { &body };
            let more = if argument.multiple { format!(" [{again} ...]") } else { String::new() };
            let text = format!("{once}{more}");
            if argument.optional { format!("[{}]", text.trim()) } else { text.trim().to_owned() }
        };
        arguments.iter().map(write_one).collect::<Vec<_>>().join(separator)
    }

    #[test]
    fn every_declaration_parses_and_loses_nothing() {
        for spec in TABLE.all.iter().map(|command| command.spec) {
            let arguments = parse(spec.syntax).unwrap_or_else(|| panic!("{}", spec.name));
            assert_eq!(write(&arguments, " "), spec.syntax.replace(['<', '>'], ""));
            assert!(spec.summary.ends_with('.'), "{} has no summary", spec.name);
        }
    }

    #[test]
    fn a_malformed_line_is_refused() {
        for line in ["[a", "a]", "<a]", "[]", "a|", "|a", "a ...", "[a ... b]", "[...]"] {
            assert_eq!(parse(line), None, "{line}");
        }
    }
}
