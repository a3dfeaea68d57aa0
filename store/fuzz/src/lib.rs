//! A store for the fuzz targets to run commands on.

use pinion_protocol::{Arg, Framing, Protocol, Reply};
use pinion_store::spec::{Args, Result};
use pinion_store::{Keyspace, Store, commands};

pub const DATABASES: usize = 2;

pub struct Shard([Option<Box<Store>>; 1]);

impl Default for Shard {
    fn default() -> Self {
        Self([Some(Box::new(Store::new(DATABASES)))])
    }
}

impl Shard {
    /// Returns the reply in RESP2.
    pub fn call(&mut self, args: &[Arg]) -> Result<Vec<u8>> {
        let command = commands::all().find(|command| args[0].is(command.spec.name)).unwrap();
        let mut out = Vec::new();
        let mut reply = Reply::new(&mut out, Framing::new(Protocol::Resp2, 0));
        command.run(&mut Keyspace::new(&mut self.0, 0, 1), Args::new(args), &mut reply)?;
        Ok(out)
    }
}
