//! How long one huge value holds its shard up while it grows, is saved and is trimmed.

use std::{fmt, thread};

use serde::Serialize;

use super::growth::{call, longest_turn_during};
use crate::Result;
use crate::compare::cases::Suite;
use crate::compare::contender::REPLY_TIMEOUT;
use crate::compare::server::Server;
use crate::compare::start_pinion;
use crate::compare::turns::Plan;
use crate::report::grouped;

/// The elements that are added between two waits for replies. A turn has no more than these.
const BATCH: u64 = 100;

/// The commands on one kind of value. In each, `#` stands for a number of 12 digits.
pub struct Shape {
    pub name: &'static str,
    create: Option<&'static str>,
    add: &'static str,
    /// What adds one element. `add` is followed by a batch of these; if empty, it is sent that often.
    element: &'static str,
    /// What is sent over and over during the second snapshot.
    writes: &'static [&'static str],
    /// Removes all but a hundred elements.
    trim: Option<&'static str>,
}

const PLAIN: Shape =
    Shape { name: "", create: None, add: "", element: "", writes: &[], trim: None };

pub const SHAPES: &[Shape] = &[
    Shape {
        name: "huge-hash",
        add: "HSET k",
        element: " f# the-value-of-field-#",
        writes: &["HSET k f# changed", "HDEL k f#"],
        ..PLAIN
    },
    Shape {
        name: "huge-set",
        add: "SADD k",
        element: " m#",
        writes: &["SADD k new#", "SREM k m#"],
        ..PLAIN
    },
    Shape {
        name: "huge-zset",
        add: "ZADD k",
        element: " # m#",
        writes: &["ZINCRBY k 1000 m#", "ZPOPMAX k"],
        trim: Some("ZREMRANGEBYRANK k 0 -101"),
        ..PLAIN
    },
    Shape {
        name: "huge-list",
        add: "RPUSH k",
        element: " the-element-number-#",
        writes: &["LPUSH k new#", "RPOP k"],
        trim: Some("LTRIM k 0 99"),
        ..PLAIN
    },
    Shape {
        name: "huge-stream",
        add: "XADD k * field the-value-of-entry-#",
        writes: &["XADD k * field new#"],
        trim: Some("XTRIM k MAXLEN 100"),
        ..PLAIN
    },
    Shape {
        name: "huge-json",
        create: Some("JSON.SET k $ []"),
        add: "JSON.ARRAPPEND k $",
        element: " \"e#\"",
        writes: &["JSON.SET k $[0] \"new#\""],
        trim: Some("JSON.ARRTRIM k $ 0 99"),
    },
    Shape {
        name: "huge-bloom",
        create: Some("BF.RESERVE k 0.000001 10000"),
        add: "BF.MADD k",
        element: " m#",
        writes: &["BF.ADD k new#"],
        ..PLAIN
    },
    Shape {
        name: "huge-string",
        add: "APPEND k the-piece-number-#",
        writes: &["SETRANGE k 0 new#"],
        ..PLAIN
    },
];

/// The most CPU time that one turn of a shard's loop took in each phase.
#[derive(Serialize)]
pub struct HugeCase {
    name: &'static str,
    growing_us: u64,
    saving_us: u64,
    saving_under_writes_us: u64,
    trimming_us: Option<u64>,
}

#[derive(Serialize)]
pub struct HugeSummary {
    elements: u64,
    cases: Vec<HugeCase>,
}

pub fn run(plan: &Plan) -> Result<Option<HugeSummary>> {
    let (elements, mut cases) = (Suite::Huge.dataset(plan.args.keys)?.keys, Vec::new());
    for shape in SHAPES.iter().filter(|shape| plan.args.includes(Suite::Huge, shape.name)) {
        eprintln!("{}: adding {} elements", shape.name, grouped(elements as f64));
        let mut server = start_pinion(shape.name, plan.args, &[], plan.placement)?;
        cases.push(measure(shape, &server, elements).map_err(|problem| server.blame(&problem))?);
    }
    Ok((!cases.is_empty()).then_some(HugeSummary { elements, cases }))
}

fn numbered(pattern: &str, number: u64) -> String {
    pattern.replace('#', &format!("{number:012}"))
}

fn measure(shape: &Shape, server: &Server, elements: u64) -> Result<HugeCase> {
    let (mut writer, mut saver) = (server.channel(REPLY_TIMEOUT)?, server.channel(REPLY_TIMEOUT)?);
    let mut send = |commands: &[String]| call(&mut writer, commands).map(drop);
    let mut save = || call(&mut saver, &["SAVE"]).map(drop);
    let growing_us = longest_turn_during(server, || {
        shape.create.map_or(Ok(()), |create| send(&[create.into()]))?;
        (0..elements).step_by(BATCH as usize).try_for_each(|first| {
            let numbers = first..elements.min(first + BATCH);
            if shape.element.is_empty() {
                return send(&Vec::from_iter(numbers.map(|number| numbered(shape.add, number))));
            }
            let batch = String::from_iter(numbers.map(|number| numbered(shape.element, number)));
            send(&[format!("{}{batch}", shape.add)])
        })
    })?;
    let saving_us = longest_turn_during(server, &mut save)?;
    let saving_under_writes_us = longest_turn_during(server, || {
        thread::scope(|scope| {
            let (saving, mut random) = (scope.spawn(save), fastrand::Rng::with_seed(0));
            while !saving.is_finished() {
                let write = |write: &&str| numbered(write, random.u64(..elements));
                send(&Vec::from_iter(shape.writes.iter().map(write)))?;
            }
            saving.join().expect("a call does not panic")
        })
    })?;
    let trim = |trim: &str| longest_turn_during(server, || send(&[trim.into()]));
    let trimming_us = shape.trim.map(trim).transpose()?;
    Ok(HugeCase { name: shape.name, growing_us, saving_us, saving_under_writes_us, trimming_us })
}

impl fmt::Display for HugeSummary {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let elements = grouped(self.elements as f64);
        writeln!(f, "Suite huge: one value of {elements} elements. Longest turn, in us of CPU.")?;
        let mut row = |name: &str, cells: [String; 4]| {
            writeln!(f, "  {name:12}{}", String::from_iter(cells.map(|cell| format!("{cell:>16}"))))
        };
        row("", ["growing", "saving", "saving, written", "trimming"].map(String::from))?;
        self.cases.iter().try_for_each(|case| {
            let HugeCase { name, growing_us, saving_us, saving_under_writes_us, trimming_us } =
                *case;
            let turns =
                [Some(growing_us), Some(saving_us), Some(saving_under_writes_us), trimming_us];
            row(name, turns.map(|turn| turn.map_or("-".into(), |turn| grouped(turn as f64))))
        })
    }
}
