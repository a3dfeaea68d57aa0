//! Keeps passwords out of the slow log and `MONITOR`.

use pinion_protocol::Arg;

const REDACTED: Arg = Arg::Bytes(b"(redacted)");

/// The arguments as they may be shown. A malformed call hides too much rather than too little.
pub(crate) fn shown_arguments<'a>(args: &[Arg<'a>]) -> impl ExactSizeIterator<Item = Arg<'a>> {
    let is = |index: usize, word| args.get(index).is_some_and(|arg| arg.is(word));
    let sets_config = is(0, "config") && is(1, "set");
    let hides_from = match () {
        () if is(0, "auth") => 1,
        () if is(0, "acl") && (is(1, "setuser") || is(1, "getuser") || is(1, "deluser")) => 2,
        () => usize::MAX,
    };
    let (is_hello, is_migrate) = (is(0, "hello"), is(0, "migrate"));
    (0..args.len()).map(move |index| {
        let follows = |word, distance| index > distance && is(index - distance, word);
        let is_secret = index >= hides_from
            || is_hello && (follows("auth", 1) || follows("auth", 2))
            || is_migrate && (follows("auth", 1) || follows("auth2", 1) || follows("auth2", 2))
            || sets_config && index > 2 && names_a_secret(args[index - 1].bytes());
        if is_secret { REDACTED } else { args[index] }
    })
}

fn names_a_secret(setting: &[u8]) -> bool {
    let ending = setting.last_chunk::<4>();
    ending.is_some_and(|end| end.eq_ignore_ascii_case(b"pass") || end.eq_ignore_ascii_case(b"auth"))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn passwords_are_hidden_and_nothing_else_is() {
        for (command, expected) in [
            ("auth user secret", "auth * *"),
            ("HELLO 3 SETNAME n AUTH user secret", "HELLO 3 SETNAME n AUTH * *"),
            ("HELLO AUTH user secret", "HELLO AUTH * *"),
            ("ACL SETUSER user on >secret", "ACL SETUSER * * *"),
            ("MIGRATE h 1 k 0 9 AUTH a COPY", "MIGRATE h 1 k 0 9 AUTH * COPY"),
            ("MIGRATE h 1 k 0 9 AUTH2 a b COPY", "MIGRATE h 1 k 0 9 AUTH2 * * COPY"),
            (
                "CONFIG SET port 1 RequirePass a masterauth b",
                "CONFIG SET port 1 RequirePass * masterauth *",
            ),
            ("SET auth pass", "SET auth pass"),
        ] {
            let args = Vec::from_iter(command.split(' ').map(|word| Arg::Bytes(word.as_bytes())));
            let shown = Vec::from_iter(shown_arguments(&args).map(Arg::bytes)).join(&b' ');
            assert_eq!(String::from_utf8(shown).unwrap().replace("(redacted)", "*"), expected);
        }
    }
}
