//! Redis's patterns over bytes: `*`, `?`, `[abc]`, `[^a-c]` and `\` to escape.

/// Whether `pattern` matches all of `text`, in time at most the product of their lengths.
///
/// Every pattern is valid. As in Redis, a class that is not closed runs to the pattern's end, and
/// of the patterns made of stars only `*` itself matches the empty text.
pub fn matches(mut pattern: &[u8], mut text: &[u8]) -> bool {
    if pattern == b"*" || text.is_empty() {
        return matches!(pattern, b"" | b"*");
    }
    // Only the latest star needs another try: it can take whatever an earlier one could.
    let mut retry = None;
    while let Some((&byte, later)) = text.split_first() {
        if let [b'*', rest @ ..] = pattern {
            if rest.is_empty() {
                return true;
            }
            (pattern, retry) = (rest, Some((rest, later)));
        } else if let Some(rest) = accept(pattern, byte) {
            (pattern, text) = (rest, later);
        } else if let Some((after_star, resume)) = retry {
            (pattern, text) = (after_star, resume);
            retry = resume.get(1..).map(|later| (after_star, later));
        } else {
            return false;
        }
    }
    pattern.iter().all(|&byte| byte == b'*')
}

/// The pattern after its first item, if that item matches `byte`.
fn accept(pattern: &[u8], byte: u8) -> Option<&[u8]> {
    let (matched, rest) = match pattern {
        [] => return None,
        [b'?', rest @ ..] => (true, rest),
        [b'[', b'^', class @ ..] => {
            let (member, rest) = search_class(class, byte);
            (!member, rest)
        }
        [b'[', class @ ..] => search_class(class, byte),
        [b'\\', literal, rest @ ..] | [literal, rest @ ..] => (*literal == byte, rest),
    };
    matched.then_some(rest)
}

/// Whether `byte` is in the class, and the pattern after the class.
fn search_class(mut class: &[u8], byte: u8) -> (bool, &[u8]) {
    let mut member = false;
    loop {
        let (first, last, rest) = match class {
            [] => return (member, class),
            [b']', rest @ ..] => return (member, rest),
            [b'\\', literal, rest @ ..] => (literal, literal, rest),
            [first, b'-', last, rest @ ..] => (first, last, rest),
            [literal, rest @ ..] => (literal, literal, rest),
        };
        // Redis orders the ends of a range as signed bytes.
        let (first, last) = (first.cast_signed(), last.cast_signed());
        member |= (first.min(last)..=first.max(last)).contains(&byte.cast_signed());
        class = rest;
    }
}

#[cfg(test)]
mod tests {
    use super::matches;

    #[test]
    fn patterns_match_as_in_valkey() {
        let cases: [(&str, &[&str], &[&str]); 14] = [
            ("", &[""], &["a"]),
            ("*", &["", "a"], &[]),
            ("**", &["a"], &[""]),
            ("h?llo", &["hello"], &["hllo", "Hello"]),
            ("a*b*c", &["abc", "acbbcc"], &["acb", "abcb"]),
            ("a**", &["a", "ab"], &["ba"]),
            ("[a-c]", &["b"], &["d", "-"]),
            ("[c-a]", &["b"], &["d"]),
            ("[^ab]", &["c"], &["a", "cc"]),
            ("[]", &[], &["]", "[]"]),
            ("[ab", &["b"], &["[ab"]),
            ("[a-]", &["^"], &["-"]),
            (r"[\]]\*", &["]*"], &["]a"]),
            (r"a\", &[r"a\"], &["a"]),
        ];
        for (pattern, matching, others) in cases {
            for text in matching.iter().chain(others) {
                let matched = matches(pattern.as_bytes(), text.as_bytes());
                assert_eq!(matched, matching.contains(text), "{pattern} on {text}");
            }
        }
    }

    #[test]
    fn many_stars_neither_recurse_nor_explode() {
        assert!(!matches(&[b"a*".repeat(500), b"b".into()].concat(), &[b'a'; 2000]));
        assert!(matches(&b"*?".repeat(100_000), &[b'a'; 100_000]));
    }
}
