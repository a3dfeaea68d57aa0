//! A fresh server under a memory limit, used as a cache.

use std::time::Duration;

use pinion_protocol::Value;
use pinion_protocol::client::Channel;

use crate::compare::server::Server;
use crate::{Result, interrupt};

const REPLY_TIMEOUT: Duration = Duration::from_secs(20);

pub struct Cache {
    channel: Channel,
    pub server: Server,
    /// Resident bytes before the first write.
    baseline: u64,
}

impl Cache {
    pub fn new(mut server: Server, policy: &str, limit: u64) -> Result<Self> {
        let channel = server.channel(REPLY_TIMEOUT).map_err(|problem| server.blame(&problem))?;
        let mut cache = Self { channel, baseline: server.resident_bytes()?, server };
        cache.call(&[
            "CONFIG",
            "SET",
            "maxmemory",
            &limit.to_string(),
            "maxmemory-policy",
            policy,
        ])?;
        Ok(cache)
    }

    pub fn growth(&self) -> Result<u64> {
        Ok(self.server.resident_bytes()?.saturating_sub(self.baseline))
    }

    pub fn peak_growth(&self) -> Result<u64> {
        Ok(self.server.peak_resident_bytes()?.saturating_sub(self.baseline))
    }

    pub fn call(&mut self, args: &[&str]) -> Result<()> {
        self.pipeline([Vec::from_iter(args.iter().map(|arg| arg.as_bytes()))]).map(drop)
    }

    /// Reads the keys in one batch, and returns those that were missing.
    pub fn read(&mut self, keys: &[u64]) -> Result<Vec<u64>> {
        let names = names(keys);
        let replies = self.pipeline(names.iter().map(|name| [b"GET", name.as_bytes()]))?;
        let missing = keys.iter().zip(replies).filter(|(_, reply)| *reply == Value::Null);
        Ok(missing.map(|(&key, _)| key).collect())
    }

    pub fn write(&mut self, keys: &[u64], size: usize) -> Result<()> {
        let (names, value) = (names(keys), vec![b'v'; size]);
        self.pipeline(names.iter().map(|name| [b"SET", name.as_bytes(), &value])).map(drop)
    }

    fn pipeline<'a>(
        &mut self,
        commands: impl IntoIterator<Item = impl AsRef<[&'a [u8]]>>,
    ) -> Result<Vec<Value>> {
        interrupt::check()?;
        let replies = self.channel.pipeline(commands);
        let replies = replies.map_err(|error| self.server.blame(&error.to_string()))?;
        for reply in &replies {
            if let Value::Error(text) = reply {
                return Err(self.server.blame(&format!("it answered {}", text.escape_ascii())));
            }
        }
        Ok(replies)
    }
}

fn names(keys: &[u64]) -> Vec<String> {
    keys.iter().map(|key| format!("key:{key:011}")).collect()
}
