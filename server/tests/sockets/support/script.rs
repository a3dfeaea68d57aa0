//! A long pipeline with known replies, in which nearly every command depends on the one before.

use super::Client;

pub struct Script {
    pub commands: Vec<String>,
    replies: Vec<String>,
}

impl Script {
    /// One pass for each value size. It leaves no key behind, and its keys all start with `owner`.
    pub fn new(owner: usize, value_sizes: impl IntoIterator<Item = usize>) -> Self {
        let (mut commands, mut replies) = (Vec::new(), Vec::new());
        for (pass, size) in value_sizes.into_iter().enumerate() {
            let [a, b, c, d, e] =
                ['a', 'b', 'c', 'd', 'e'].map(|key| format!("{owner}{key}{pass}"));
            let value = String::from_iter(('a'..='w').cycle().skip(pass % 23).take(size));
            let steps: [(String, &str); _] = [
                (format!("SET {a} '{value}'"), "OK"),
                (format!("RENAME {a} {b}"), "OK"),
                (format!("GET {a}"), "nil"),
                (format!("COPY {b} {c}"), "1"),
                (format!("APPEND {c} !"), &(size + 1).to_string()),
                (format!("MSETNX {d} 1 {c} 1"), "0"),
                (format!("MSETNX {d} {pass} {e} e"), "1"),
                (format!("INCRBY {d} 2"), &(pass + 2).to_string()),
                ("SELECT 1".into(), "OK"),
                (format!("EXISTS {b} {c} {d} {e}"), "0"),
                (format!("MSET {a} one {b} two"), "OK"),
                ("SELECT 0".into(), "OK"),
                (format!("MGET {a} {e} {c}"), &format!("[nil 'e' '{value}!']")),
                (format!("RENAME {a} {b}"), "ERR no such key"),
                (format!("COPY {e} {a} DB 1 REPLACE"), "1"),
                (format!("PING {pass}"), &format!("'{pass}'")),
                (format!("DEL {a} {b} {c} {d} {e}"), "4"),
                ("SELECT 1".into(), "OK"),
                (format!("GETDEL {a}"), "'e'"),
                (format!("GETDEL {b}"), "'two'"),
                ("SELECT 0".into(), "OK"),
            ];
            for (command, reply) in steps {
                commands.push(command);
                replies.push(reply.to_owned());
            }
        }
        Self { commands, replies }
    }

    /// Sends it all before reading anything.
    pub fn run(&self, client: &mut Client) {
        client.write(&client.encode(&self.commands));
        self.expect_replies(client);
    }

    pub fn expect_replies(&self, client: &mut Client) {
        for (command, reply) in self.commands.iter().zip(&self.replies) {
            let found = super::show(&client.read());
            assert!(found == *reply, "{command:.80} gave {found:.80}, not {reply:.80}");
        }
    }

    pub fn replies(&self) -> &[String] {
        &self.replies
    }
}
