//! A client whose keys show exactly how many of its steps a server has applied.

use std::io::{BufRead, BufReader, Write};
use std::sync::atomic::{AtomicU64, Ordering::SeqCst};

use crate::support::*;

const SLOTS: u64 = 256;
const STEPS_PER_BATCH: u64 = 12;

/// Step `n` writes `n` to some slots: by `MSET`, in a transaction or by one `SET`, in turn. A
/// transaction also raises a counter, which shows a step that was lost or applied twice.
pub struct Writer {
    name: usize,
    acknowledged: AtomicU64,
}

fn slots(step: u64) -> impl Iterator<Item = u64> {
    (0..[5, 3, 1][step as usize % 3]).map(move |index| (step + index * 47) % SLOTS)
}

impl Writer {
    pub fn team() -> [Self; 3] {
        std::array::from_fn(|name| Self { name, acknowledged: AtomicU64::new(0) })
    }

    pub fn acknowledged(&self) -> u64 {
        self.acknowledged.load(SeqCst)
    }

    pub fn resume_after(&self, step: u64) {
        self.acknowledged.store(step, SeqCst);
    }

    /// The step's commands, and the number of lines in their replies.
    fn commands(&self, step: u64) -> (String, usize) {
        let name = self.name;
        let pairs = Vec::from_iter(slots(step).map(|slot| format!("{name}:{slot} {step}")));
        match step % 3 {
            0 => (format!("MSET {}\r\n", pairs.join(" ")), 1),
            1 => {
                let sets = pairs.join("\r\nSET ");
                let text = format!("MULTI\r\nSET {sets}\r\nINCR {name}:count\r\nEXEC\r\n");
                (text, 2 * (pairs.len() + 2))
            }
            _ => (format!("SET {}\r\n", pairs[0]), 1),
        }
    }

    /// Writes until the server is gone.
    pub fn run(&self, client: Client) {
        let (mut replies, mut line) = (BufReader::new(&client.socket), String::new());
        loop {
            let first = self.acknowledged() + 1;
            let steps = (first..first + STEPS_PER_BATCH).map(|step| self.commands(step));
            let (batch, reply_lines): (String, Vec<usize>) = steps.unzip();
            if (&client.socket).write_all(batch.as_bytes()).is_err() {
                return;
            }
            for lines in reply_lines {
                for _ in 0..lines {
                    line.clear();
                    if replies.read_line(&mut line).is_err() || !line.ends_with('\n') {
                        return;
                    }
                    assert!(!line.starts_with('-'), "{line}");
                }
                self.acknowledged.fetch_add(1, SeqCst);
            }
        }
    }

    /// The number of steps that the server holds. They must be whole, and the first ones.
    #[track_caller]
    pub fn applied(&self, client: &mut Client) -> u64 {
        let name = self.name;
        let keys = String::from_iter((0..SLOTS).map(|slot| format!(" {name}:{slot}")));
        let number = |value: &Value| match value {
            Value::Null => 0,
            value => value.text().parse::<u64>().unwrap(),
        };
        let found = Vec::from_iter(client.call(&format!("MGET{keys}")).items().iter().map(number));
        let last = *found.iter().max().unwrap();
        let mut expected = vec![0; SLOTS as usize];
        for step in last.saturating_sub(SLOTS) + 1..=last {
            slots(step).for_each(|slot| expected[slot as usize] = step);
        }
        assert_eq!(found, expected, "writer {name} after step {last}");
        let count = number(&client.call(&format!("GET {name}:count")));
        assert_eq!(count, last.div_ceil(3), "transactions of writer {name} after step {last}");
        last
    }
}
