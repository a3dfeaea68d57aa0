//! What the comparison with RedisJSON cannot show: limits, events, and where Pinion differs.

use pinion_protocol::{Arg, Value};

use crate::commands::harness::{Harness, Shards, show};

fn nested(levels: usize) -> String {
    format!("{}{}", "[".repeat(levels), "]".repeat(levels))
}

fn zeros(count: usize) -> String {
    vec!["0"; count].join(",")
}

fn call(shards: &mut Shards, words: &[&[u8]]) -> Value {
    shards.call(&Vec::from_iter(words.iter().map(|word| Arg::Bytes(word))))
}

#[test]
fn each_change_has_its_event() {
    let mut harness = Harness::new();
    harness.check(
        r#"json.set k $ {"a":[1],"e":[],"n":1,"b":true} => OK | k:json.set
           json.set k $.x.y 1 => nil | nothing
           json.mset k $.n 2 j . 1 => OK | j:json.mset k:json.mset
           json.arrappend k $.* 2 => [2 1 nil nil] | k:json.arrappend
           json.arrappend k $.n 2 => [nil] | nothing
           json.arrinsert k a -2 0 => 3 | k:json.arrinsert
           json.arrtrim k a 1 1 => 1 | k:json.arrtrim
           json.arrpop k $.e => ['2'] | k:json.arrpop
           json.arrpop k $.e => [nil] | nothing
           json.numincrby k n 0.5 => [2.5] | k:json.numincrby
           json.nummultby k n 2 => [5.0] | k:json.nummultby
           json.toggle k b => 'false' | k:json.toggle
           json.clear k $.* => 2 | k:json.clear
           json.clear k $.* => 0 | nothing
           json.forget k a => 1 | k:json.del
           json.del k a => 0 | nothing
           json.del j $[?(@==1)] => 1 | j:json.del
           expire k 9 => 1
           json.set k $ [] => OK
           ttl k => 9
           json.del k => 1 | k:json.del
           dbsize => 0"#,
    );
}

#[test]
fn members_keep_their_order() {
    Harness::new().check(
        r#"json.set k $ {"e":1,"d":2,"c":3,"b":4,"a":5} => OK
           json.del k e => 1
           json.del k $['b','d','b'] => 2
           json.mset k z 6 k c 7 => OK
           json.objkeys k => ['c' 'a' 'z']
           json.get k z a => '{\"z\":6,\"a\":5}'"#,
    );
}

#[test]
fn a_removed_member_leaves_no_trace() {
    Harness::new().check(
        r#"json.set k $ {"o":{"a":1,"b":2,"c":3,"d":4},"same":{"d":4,"c":3,"a":1}} => OK
           json.del k o.b => 1
           json.get k $.o.* => '[1,3,4]'
           json.objlen k o => 3
           json.objlen k $[?(@==$.same)] => [3 3]
           json.mset k o.e 5 k o.e[0] 1 => ERR array index out of range
           json.numincrby k $.o.* 1 => [2 4 5]
           json.set k o.b 0 => OK
           json.get k o => '{\"a\":2,\"c\":4,\"d\":5,\"b\":0}'
           json.del k $.o.* => 4
           json.get k o => '{}'"#,
    );
}

#[test]
fn a_command_that_fails_changes_nothing() {
    Harness::new().check(
        r#"json.mset a $ {"l":[[1],[]],"n":1} b $ [1,9223372036854775806,1e308] => OK
           json.arrinsert a $.l[*] 1 0 => ERR index out of bounds | nothing
           json.numincrby b $[0,1,1] 1 => ERR result would overflow a 64-bit integer | nothing
           json.nummultby b $[0,2] 2 => ERR result is not a number | nothing
           json.mset a x {} a x.y 1 a l 2 b [0] 3 b $ [] c $ 4 b [0] 5 => ERR array index out of range | nothing
           json.mget a b c . => ['{\"l\":[[1],[]],\"n\":1}' '[1,9223372036854775806,1e308]' nil]
           json.mset c $ {} c x [0] c x[0] 1 => OK
           json.get c => '{\"x\":[1]}'"#,
    );
}

#[test]
fn matches_may_hold_each_other() {
    Harness::new().check(
        "json.set k $ [[[1],2],[3]] => OK
         json.arrinsert k $..* 0 0 => [3 2 2 nil nil nil]
         json.get k => '[[0,[0,1],2],[0,3]]'
         json.arrtrim k $..[?(@[0]==0)] 1 1 => [1 1 1]
         json.get k => '[[[1]],[3]]'
         json.set k $..[0] [7] => OK
         json.get k => '[[7],[[7]]]'
         json.del k $..[0] => 2
         json.get k => '[[]]'",
    );
}

#[test]
fn no_command_passes_the_depth_limit() {
    let too_deep = "ERR the document would nest more than 127 levels deep";
    let (full, over, inner) = (nested(127), nested(128), "[0]".repeat(126));
    Harness::new().check(&format!(
        "json.set k $ {over} => recursion limit exceeded at line 1 column 128
         json.mset k $ {full} o $ {{}} => OK
         json.set k $[0] {full} => {too_deep}
         json.set o a {full} => {too_deep}
         json.mset k {inner} [[]] => {too_deep}
         json.arrappend k {inner} {{}} => {too_deep}
         json.arrinsert k $..* 0 [] => {too_deep}
         json.get k => '{full}'
         json.arrappend k {inner} 1 => 1"
    ));
}

#[test]
fn paths_are_bounded() {
    let complex = "ERR the path is too long or too deeply nested";
    let costly = "ERR the path takes too much work to evaluate";
    let filters = |levels: usize| format!("${}{}", "..[?$".repeat(levels), "]".repeat(levels));
    Harness::new().check(&format!(
        "json.set k $ {} => OK
         json.type k $..*..*..*..* => ERR the path has too many matches
         json.del k $..*..*..*..*..*.x => {costly}
         json.get k {} => {costly}
         json.get k {} => {complex}
         json.get k ${} => {complex}
         json.type k [{}] => {complex}
         json.get k $[99999999999999999999] => ERR the path is malformed at offset 22
         json.arrlen k $[-9223372036854775808:9223372036854775807:9223372036854775807] => [1]
         json.set s $ [\"{}\"] => OK
         json.strlen s $[?@=~'^\\\\w+$'] => [50000]
         json.strlen s $[?@=~'a{{1000}}b'] => {costly}
         json.strlen s $[?@=~'(a{{1000}}){{1000}}'] => ERR the regular expression is too large",
        nested(127),
        filters(32),
        filters(33),
        ".a".repeat(257),
        zeros(40_000),
        "a".repeat(50_000),
    ));
}

#[test]
fn growth_and_replies_are_bounded() {
    let growth = "ERR the document would grow by more than proto-max-bulk-len";
    let long = "ERR the reply would be longer than proto-max-bulk-len";
    let (many, often, wide) = (zeros(100), zeros(1000), "-".repeat(1000));
    Harness::new().limit_strings(10_000).check(&format!(
        "json.set k $ [[{many}]] => OK
         json.set k $[0][*] [{many}] => {growth}
         json.arrappend k $[{often}] 1 => {growth}
         json.mset k [0] [{many}] k [0] [{many}] k [0] [{many}] k [0] [{many}] => {growth}
         json.get k INDENT {wide} => {long}
         json.get k $[{often}] => {long}
         json.resp k $[{often}] => {long}
         json.get k => '[[{many}]]'"
    ));
}

#[test]
fn memory_depends_on_the_contents_alone() {
    let shards = &mut Shards::new(1);
    for line in [
        r#"json.set k $ {"a":[1,[2],"x"],"o":{"p":1,"q":{},"r":"s"},"s":"t"}"#,
        r#"json.mset k o.new ["long"] k a[0] {"m":1}"#,
        "json.mset k x 1 k a 2 none a 3",
        "json.arrappend k $..a [1,2] 3 4",
        r#"json.strappend k $..* "more""#,
        "json.arrpop k a 1",
        "json.arrtrim k a 1 3",
        "json.del k $.a[0,2]",
        "json.del k $.o['p','r']",
        "json.del k s",
        "json.clear k o",
    ] {
        let words = Vec::from_iter(line.split(' ').map(str::as_bytes));
        let failed = matches!(call(shards, &words), Value::Error(_));
        assert_eq!(failed, line.contains("none"), "{line}");
        let Value::Bulk(payload) = shards.run("dump k") else { panic!("no payload") };
        assert_eq!(show(&call(shards, &[b"restore", b"c", b"0", &payload, b"replace"])), "OK");
        assert_eq!(shards.run("memory usage k"), shards.run("memory usage c"), "{line}");
    }
}
