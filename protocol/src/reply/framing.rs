//! What a value's encoding depends on besides the value.

use crate::Protocol;

/// How to encode the next value: the protocol, the channel, and whether the value starts a frame or
/// is an element of an aggregate. It is small enough to travel with a request to another thread.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Framing {
    mux: u16,
    protocol: Protocol,
    pub(super) is_element: bool,
}

impl Framing {
    /// The framing of a top-level reply. Only RESPB writes `mux`.
    #[inline]
    pub fn new(protocol: Protocol, mux: u16) -> Self {
        Self { mux, protocol, is_element: false }
    }

    /// The same framing for a value inside an aggregate.
    #[inline]
    #[must_use]
    pub fn element(self) -> Self {
        Self { is_element: true, ..self }
    }

    /// The wire format.
    #[inline]
    pub fn protocol(self) -> Protocol {
        self.protocol
    }

    /// The RESPB channel.
    #[inline]
    pub fn mux(self) -> u16 {
        self.mux
    }
}
