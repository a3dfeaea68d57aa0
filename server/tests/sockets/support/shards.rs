//! Finding keys and clients on a given shard, and keeping one shard busy.

use super::{Client, Inspect, Server, eventually};

/// A confined script that runs for `ARGV[1]` milliseconds.
const SPIN: &str = "local function now() local t = redis.call('time') return t[1] * 1e3 + t[2] / 1e3 end \
    local stop = now() + ARGV[1] while now() < stop do end return 1";

/// A command that holds the shard of `key` for so many milliseconds.
pub fn spin_on(key: &str, millis: u64) -> String {
    format!("EVAL \"{SPIN}\" 1 {key} {millis}")
}

/// The same for every shard.
pub fn spin_everywhere(millis: u64) -> String {
    format!("EVAL \"local call = redis.call {SPIN}\" 0 {millis}")
}

impl Client {
    /// Waits until a script is running. On that script's own shard, it is overdue by then.
    pub fn await_script(&mut self) {
        // A script is no function, so this kills nothing.
        eventually("a script runs", || !self.call("FUNCTION KILL").text().starts_with("NOTBUSY"));
    }
}

impl Server {
    /// A key that the shard owns. The server must be empty, and is left so.
    pub fn key_on(&self, shard: usize) -> String {
        let (client, line) = (&mut self.client(), format!("shard{shard}:"));
        let is_there = |key: &String| {
            let commands = [format!("SET {key} 1"), "INFO shards".into(), format!("DEL {key}")];
            let info = client.pipeline(&commands)[1].text();
            info.lines().any(|it| it.starts_with(&line) && it.contains(",keys=1,"))
        };
        (0..).map(|number| format!("key{number}")).find(is_there).unwrap()
    }

    /// A client whose connection the shard serves.
    pub fn client_on(&self, shard: usize) -> Client {
        // Each goes to the shard that has fewest, so the others must stay open meanwhile.
        let mut others = Vec::new();
        loop {
            let mut client = self.client();
            if client.call("CLIENT INFO").text().trim_end().ends_with(&format!(" shard={shard}")) {
                return client;
            }
            others.push(client);
        }
    }
}
