//! What a command has cut out of a large value, and should not free itself.

/// A command frees this many bytes on the spot. Tests free little.
const FREED_HERE: usize = if cfg!(test) { 16 << 10 } else { 1 << 20 };

#[derive(Default)]
pub(crate) struct Litter {
    bytes: usize,
    parts: Vec<Box<dyn Send>>,
}

impl Litter {
    /// Drops a part of about so many bytes, or keeps it if that would make the command slow.
    #[inline]
    pub(crate) fn add(&mut self, part: impl Send + 'static, bytes: usize) {
        self.bytes = self.bytes.saturating_add(bytes);
        if self.bytes > FREED_HERE {
            self.parts.push(Box::new(part));
        }
    }

    #[inline]
    pub(crate) fn is_empty(&self) -> bool {
        self.parts.is_empty()
    }
}
