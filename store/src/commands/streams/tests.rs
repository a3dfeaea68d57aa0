use crate::commands::harness::Harness;

#[test]
fn ids_grow_with_the_clock_and_never_fall() {
    Harness::new()
        .check(
            "xadd s * a 1 => '1700000000000-0' | s:xadd
             xadd s * a 2 => '1700000000000-1'",
        )
        .wait(5)
        .check(
            "xadd s maxlen 2 * a 3 => '1700000000005-0' | s:xadd s:xtrim
             xadd s 1700000000005-* b 4 => '1700000000005-1'
             xadd s 5 a 1 => ERR The ID specified in XADD is equal or smaller than the target stream top item | nothing",
        )
        .wait(-100)
        .check(
            "xadd s * a 5 => '1700000000005-2'
             xrevrange s (1700000000005-2 - count 1 => [['1700000000005-1' ['b' '4']]]
             xadd other nomkstream * a 1 => nil | nothing
             xtrim s maxlen 0 => 4 | s:xtrim
             type s => stream",
        );
}

#[test]
fn rough_trimming_takes_whole_nodes_within_its_limit() {
    let mut harness = Harness::new();
    (1..=450).for_each(|id| drop(harness.run(&format!("xadd s {id} a b"))));
    harness.check(
        "xtrim s maxlen ~ 351 => 0 | nothing
         xtrim s maxlen ~ 0 limit 199 => 100
         xtrim s minid ~ 300 => 100
         xtrim s minid 300 => 99
         xtrim s maxlen ~ 0 => 151",
    );
}

#[test]
fn idle_entries_pass_to_another_consumer() {
    Harness::new()
        .check(
            "xgroup create s g $ mkstream => OK | s:xgroup-create
             xadd s 1 a 1 => '1-0'
             xadd s 2 a 2 => '2-0'
             xadd s 3 a 3 => '3-0'
             xreadgroup group g one count 2 streams s > => {'s': [['1-0' ['a' '1']] ['2-0' ['a' '2']]]}",
        )
        .wait(50)
        .check(
            "xinfo groups s => [{'name': 'g', 'consumers': 1, 'pending': 2, 'last-delivered-id': '2-0', 'entries-read': 2, 'lag': 1}]
             xclaim s g two 51 1 2 => []
             xdel s 1 => 1 | s:xdel
             xautoclaim s g two 50 - => ['0-0' [['2-0' ['a' '2']]] ['1-0']]",
        )
        .wait(7)
        .check(
            "xpending s g idle 7 - + 9 => [['2-0' 'two' 7 2]]
             xpending s g idle 8 - + 9 => []
             xinfo consumers s g => [{'name': 'one', 'pending': 0, 'idle': 57, 'inactive': 57} {'name': 'two', 'pending': 1, 'idle': 7, 'inactive': 7}]
             xack s g 2 2 3 => 1",
        );
}

#[test]
fn a_group_read_that_fails_on_one_stream_delivers_from_none() {
    Harness::new().check(
        "xadd s 1 a 1 => '1-0'
         xgroup create s streams 0 => OK
         xreadgroup group streams c streams s t > > => NOGROUP No such key 't' or consumer group 'streams' in XREADGROUP with GROUP option
         xinfo consumers s streams => []",
    );
}

#[test]
fn removals_keep_delete_or_await_the_references_of_groups() {
    let mut harness = Harness::new();
    (1..=8).for_each(|id| drop(harness.run(&format!("xadd s {id} a b"))));
    for group in ["g", "h"] {
        harness.run(&format!("xgroup create s {group} 0"));
        harness.run(&format!("xreadgroup group {group} c count 7 streams s >"));
    }
    harness.check(
        "xdelex s acked ids 2 1 8 => [2 2] | nothing
         xackdel s g acked ids 3 2 4 8 => [2 2 -1] | nothing
         xackdel s h acked ids 1 2 => [1] | s:xdel
         xack s h 4 => 1
         xtrim s maxlen 0 acked => 1 | s:xtrim
         xdelex s ids 2 1 1 => [1 -1] | s:xdel
         xpending s g => [5 '1-0' '7-0' [['c' '5']]]
         xdelex s delref ids 1 1 => [-1] | nothing
         xadd s delref minid 6 9 a b => '9-0' | s:xadd s:xtrim
         xpending s h => [2 '6-0' '7-0' [['c' '2']]]
         xlen s => 4
         xdelex s ids 2 6 x => ERR Invalid stream ID specified as stream command argument | nothing",
    );
}
