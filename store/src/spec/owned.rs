//! Arguments that outlive the receive buffer: those of queued and of waiting commands.

use std::ops::Range;

use pinion_protocol::Arg;

#[derive(Clone)]
enum Item {
    Bytes(Range<usize>),
    Number(Arg<'static>),
}

#[derive(Clone, Default)]
pub struct OwnedArgs {
    bytes: Vec<u8>,
    items: Vec<Item>,
}

impl OwnedArgs {
    pub fn new(args: &[Arg]) -> Self {
        let mut owned = Self::default();
        owned.extend(args);
        owned
    }

    /// Appends copies of `args`, and returns the indexes that they get.
    pub fn extend(&mut self, args: &[Arg]) -> Range<usize> {
        let first = self.items.len();
        self.items.extend(args.iter().map(|arg| match *arg {
            Arg::Bytes(bytes) => {
                self.bytes.extend_from_slice(bytes);
                Item::Bytes(self.bytes.len() - bytes.len()..self.bytes.len())
            }
            Arg::Int(number) => Item::Number(Arg::Int(number)),
            Arg::Float(number) => Item::Number(Arg::Float(number)),
            Arg::Millis(number) => Item::Number(Arg::Millis(number)),
        }));
        first..self.items.len()
    }

    pub fn memory(&self) -> usize {
        self.bytes.len() + self.items.len() * size_of::<Item>()
    }

    pub fn to_vec(&self) -> Vec<Arg<'_>> {
        self.over(&self.bytes, 0..self.items.len()).collect()
    }

    /// Moves the bytes out. From then on only [`OwnedArgs::over`] reads the arguments.
    pub fn take_bytes(&mut self) -> Vec<u8> {
        std::mem::take(&mut self.bytes)
    }

    /// Some of the arguments, given the bytes from [`OwnedArgs::take_bytes`].
    pub fn over<'a>(&self, bytes: &'a [u8], range: Range<usize>) -> impl Iterator<Item = Arg<'a>> {
        self.items[range].iter().map(move |item| match item {
            Item::Bytes(range) => Arg::Bytes(&bytes[range.clone()]),
            Item::Number(number) => *number,
        })
    }
}
