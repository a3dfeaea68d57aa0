//! Writes replies in the client's protocol, so that a command is written once for all three.

use super::Framing;
use super::body::{
    blank_line_breaks, put_clean_line, put_count, put_long_string, put_short_string, put_u32,
};
use super::kind::{Kind, REPLY_PAGE};
use super::token::attribute_is_whole;
use crate::Protocol::{self, Resp2, Resp3, Respb};
use crate::number::DoubleBuffer;
use crate::resp::{BULK_OVERHEAD, CRLF, put_bulk, put_line, put_number_line};

const VERBATIM_FORMAT: &[u8; 4] = b"txt:";
const NO_ATTRIBUTE: usize = usize::MAX;

/// Appends one reply to a buffer. An aggregate is its header followed by that many values.
///
/// Types that RESP2 lacks are written as Redis writes them there. In RESPB the first value starts a
/// frame and the later ones are its elements.
///
/// ```
/// use pinion_protocol::{Framing, Protocol, Reply};
///
/// let mut out = Vec::new();
/// let mut reply = Reply::new(&mut out, Framing::new(Protocol::Resp2, 0));
/// reply.map(1);
/// reply.bulk(b"score");
/// reply.double(1.5);
/// assert_eq!(out, b"*2\r\n$5\r\nscore\r\n$3\r\n1.5\r\n");
/// ```
#[derive(Debug)]
pub struct Reply<'a> {
    out: &'a mut Vec<u8>,
    limit: usize,
    /// The start of an attribute whose end matters: RESP2 drops it there, and RESPB starts a frame.
    attribute_at: usize,
    framing: Framing,
    began_as_element: bool,
    refused: bool,
}

/// A point that [`Reply::rewind`] can return to.
#[derive(Clone, Copy, Debug)]
pub struct Mark {
    len: usize,
    attribute_at: usize,
    framing: Framing,
}

/// An aggregate whose count is not known yet; see [`Reply::defer`].
#[derive(Debug)]
#[must_use = "the reply is malformed until this is finished"]
pub struct Deferred {
    start: usize,
    end: usize,
    framing: Framing,
}

impl<'a> Reply<'a> {
    /// A reply that starts at the end of `out`.
    #[inline]
    pub fn new(out: &'a mut Vec<u8>, framing: Framing) -> Self {
        Self {
            out,
            limit: usize::MAX,
            attribute_at: NO_ATTRIBUTE,
            framing,
            began_as_element: framing.is_element,
            refused: false,
        }
    }

    /// Leaves out any bulk, verbatim or raw value whose bytes would take the buffer past this length.
    #[inline]
    #[must_use]
    pub fn with_limit(self, max_out_len: usize) -> Self {
        Self { limit: max_out_len, ..self }
    }

    /// Whether the buffer is past its limit, or a value was ever left out to keep it within.
    #[inline]
    pub fn overflowed(&self) -> bool {
        self.refused || self.out.len() > self.limit
    }

    /// The client's wire format.
    #[inline]
    pub fn protocol(&self) -> Protocol {
        self.framing.protocol()
    }

    /// The framing of the next value.
    #[inline]
    pub fn framing(&self) -> Framing {
        self.mark().framing
    }

    /// Makes the next value a further top-level frame. No effect if the reply began as an element.
    #[inline]
    pub fn next_frame(&mut self) {
        self.framing.is_element = self.began_as_element;
    }

    /// The point at which the next value starts.
    #[inline]
    pub fn mark(&self) -> Mark {
        let Self { attribute_at, framing, .. } = *self;
        let here = Mark { len: self.out.len(), attribute_at, framing };
        if attribute_at == NO_ATTRIBUTE { here } else { here.past_attribute(self.out) }
    }

    /// Drops all that was written since `mark`.
    #[inline]
    pub fn rewind(&mut self, mark: Mark) {
        self.out.truncate(mark.len);
        self.attribute_at = mark.attribute_at;
        self.framing = mark.framing;
    }

    /// The status `OK`.
    #[inline]
    pub fn ok(&mut self) {
        match self.begin(Kind::Status) {
            Respb => self.out.extend_from_slice(b"\0\x02OK"),
            _ => self.out.extend_from_slice(b"+OK\r\n"),
        }
    }

    /// A status. CR and LF become spaces.
    pub fn status(&mut self, text: &str) {
        self.single_line(Kind::Status, text.as_bytes());
    }

    /// An error that starts with its code, as in `ERR syntax error`. CR and LF become spaces.
    #[cold]
    pub fn error(&mut self, text: &[u8]) {
        self.single_line(Kind::Error, text);
    }

    /// An error that keeps its line breaks, except in RESP2.
    #[cold]
    pub fn bulk_error(&mut self, text: &[u8]) {
        if self.protocol() == Resp2 {
            return self.error(text);
        }
        match self.begin(Kind::Error) {
            Respb => put_short_string(self.out, text),
            _ => put_bulk(self.out, b'!', text),
        }
    }

    /// An integer.
    #[inline]
    pub fn integer(&mut self, value: i64) {
        match self.begin(Kind::Integer) {
            Respb => self.out.extend_from_slice(&value.to_be_bytes()),
            _ => put_number_line(self.out, b':', value),
        }
    }

    /// A binary-safe string.
    #[inline]
    pub fn bulk(&mut self, bytes: &[u8]) {
        if self.admits(bytes.len()) {
            match self.begin(Kind::Bulk) {
                Respb => put_long_string(self.out, bytes),
                _ => put_bulk(self.out, b'$', bytes),
            }
        }
    }

    /// An integer's decimal digits, as a string.
    #[inline]
    pub fn bulk_integer(&mut self, value: i64) {
        self.bulk(itoa::Buffer::new().format(value).as_bytes());
    }

    /// A string, or null for `None`.
    #[inline]
    pub fn bulk_or_null(&mut self, bytes: Option<&[u8]>) {
        match bytes {
            Some(bytes) => self.bulk(bytes),
            None => self.null(),
        }
    }

    /// Null; in RESP2, a null string.
    #[inline]
    pub fn null(&mut self) {
        self.null_as(b"$-1\r\n");
    }

    /// Null; in RESP2, a null array.
    #[inline]
    pub fn null_array(&mut self) {
        self.null_as(b"*-1\r\n");
    }

    /// A boolean; in RESP2, 1 or 0.
    #[inline]
    pub fn boolean(&mut self, value: bool) {
        match self.begin(Kind::Boolean) {
            Resp2 => put_number_line(self.out, b':', value.into()),
            Resp3 => self.out.extend_from_slice(if value { b"#t\r\n" } else { b"#f\r\n" }),
            Respb => self.out.push(value.into()),
        }
    }

    /// A double; in RESP2, a string.
    pub fn double(&mut self, value: f64) {
        match self.begin(Kind::Double) {
            Resp2 => put_bulk(self.out, b'$', DoubleBuffer::new().format(value).as_bytes()),
            Resp3 => put_line(self.out, b',', DoubleBuffer::new().format(value).as_bytes()),
            Respb => self.out.extend_from_slice(&value.to_be_bytes()),
        }
    }

    /// A double that the text protocols give as `digits`, which must be a decimal number.
    pub fn double_spelled(&mut self, value: f64, digits: &[u8]) {
        match self.begin(Kind::Double) {
            Resp2 => put_bulk(self.out, b'$', digits),
            Resp3 => put_line(self.out, b',', digits),
            Respb => self.out.extend_from_slice(&value.to_be_bytes()),
        }
    }

    /// An integer of any size, given in decimal digits; in RESP2, a string.
    pub fn big_number(&mut self, digits: &[u8]) {
        match self.begin(Kind::BigNumber) {
            Resp2 => put_bulk(self.out, b'$', digits),
            Resp3 => put_clean_line(self.out, b'(', digits),
            Respb => put_long_string(self.out, digits),
        }
    }

    /// Plain text to show as it is; in RESP2, a string.
    pub fn verbatim(&mut self, text: &[u8]) {
        if self.protocol() == Resp2 {
            return self.bulk(text);
        }
        let len = VERBATIM_FORMAT.len() + text.len();
        if !self.admits(len) {
            return;
        }
        self.out.reserve(len + BULK_OVERHEAD);
        let protocol = self.begin(Kind::Verbatim);
        match protocol {
            Respb => put_u32(self.out, len),
            _ => put_number_line(self.out, b'=', len as i64),
        }
        self.out.extend_from_slice(VERBATIM_FORMAT);
        self.out.extend_from_slice(text);
        if protocol != Respb {
            self.out.extend_from_slice(CRLF);
        }
    }

    /// The header of an array of `len` values.
    #[inline]
    pub fn array(&mut self, len: usize) {
        self.aggregate(Kind::Array, len);
    }

    /// The header of a map; in RESP2, a flat array of its keys and values.
    #[inline]
    pub fn map(&mut self, pairs: usize) {
        self.aggregate(Kind::Map, pairs);
    }

    /// The header of a set; in RESP2, an array.
    #[inline]
    pub fn set(&mut self, len: usize) {
        self.aggregate(Kind::Set, len);
    }

    /// The header of a push; in RESP2, an array.
    #[inline]
    pub fn push(&mut self, len: usize) {
        self.aggregate(Kind::Push, len);
    }

    /// The header of an attribute. Write its pairs, then the value that it describes. RESP2 gets
    /// that value alone.
    ///
    /// Keep attributes small: to find their end, each value written reads back the ones before it.
    #[cold]
    pub fn attribute(&mut self, pairs: usize) {
        let start = self.mark();
        self.aggregate(Kind::Attribute, pairs);
        let end_matters = match self.protocol() {
            Resp2 => start.attribute_at == NO_ATTRIBUTE,
            Resp3 => false,
            Respb => !start.framing.is_element,
        };
        if end_matters {
            self.attribute_at = start.len;
        }
    }

    /// Values that are already encoded, the first of them with [`Reply::framing`].
    #[inline]
    pub fn raw(&mut self, encoded: &[u8]) {
        if !encoded.is_empty() && self.admits(encoded.len()) {
            self.advance();
            self.out.extend_from_slice(encoded);
        }
    }

    /// Starts an aggregate whose count is known only after its elements. Finish nested ones from
    /// the inside out. Finishing may move the elements, so marks taken among them lapse.
    pub fn defer(&mut self) -> Deferred {
        let Mark { len: start, framing, .. } = self.mark();
        self.array(0);
        // No type has this byte, so the placeholder cannot pass for a finished value.
        self.out[start] = 0;
        Deferred { start, end: self.out.len(), framing }
    }

    /// Makes the values written since `deferred` an array.
    pub fn finish_array(&mut self, deferred: Deferred, len: usize) {
        self.finish(deferred, Kind::Array, len);
    }

    /// Makes the values written since `deferred` a map.
    pub fn finish_map(&mut self, deferred: Deferred, pairs: usize) {
        self.finish(deferred, Kind::Map, pairs);
    }

    /// Makes the values written since `deferred` a set.
    pub fn finish_set(&mut self, deferred: Deferred, len: usize) {
        self.finish(deferred, Kind::Set, len);
    }

    /// Writes the real header at the end of the buffer, then moves it over the placeholder.
    fn finish(&mut self, Deferred { start, end, framing }: Deferred, kind: Kind, count: usize) {
        let elements_end = self.out.len();
        Reply::new(self.out, framing).aggregate(kind, count);
        let mut header = [0; BULK_OVERHEAD];
        let header = &mut header[..self.out.len() - elements_end];
        header.copy_from_slice(&self.out[elements_end..]);

        let header_end = start + header.len();
        if header_end != end {
            self.out.copy_within(end..elements_end, header_end);
        }
        self.out[start..header_end].copy_from_slice(header);
        self.out.truncate(header_end + (elements_end - end));
    }

    #[inline]
    fn admits(&mut self, len: usize) -> bool {
        if self.out.len() + len > self.limit {
            std::hint::cold_path();
            self.refused = true;
            return false;
        }
        true
    }

    /// Moves on by one value. Returns that value's framing.
    #[inline]
    fn advance(&mut self) -> Framing {
        if self.attribute_at != NO_ATTRIBUTE {
            self.rewind(self.mark());
        }
        let framing = self.framing;
        self.framing.is_element = true;
        framing
    }

    /// Starts a value, in RESPB with its frame header or tag. Returns the protocol for its body.
    #[inline(always)]
    fn begin(&mut self, kind: Kind) -> Protocol {
        let framing = self.advance();
        if framing.protocol() == Respb {
            if framing.is_element {
                self.out.push(kind.tag());
            } else {
                let [high, low] = framing.mux().to_be_bytes();
                self.out.extend_from_slice(&[REPLY_PAGE, kind as u8, high, low]);
            }
        }
        framing.protocol()
    }

    #[inline]
    fn aggregate(&mut self, kind: Kind, count: usize) {
        match (self.begin(kind), kind) {
            (Respb, _) => put_count(self.out, count),
            (Resp3, _) | (Resp2, Kind::Attribute) => {
                put_number_line(self.out, kind.prefix(), count as i64);
            }
            (Resp2, Kind::Map) => put_number_line(self.out, b'*', count.saturating_mul(2) as i64),
            (Resp2, _) => put_number_line(self.out, b'*', count as i64),
        }
    }

    #[inline]
    fn null_as(&mut self, resp2: &[u8; 5]) {
        match self.begin(Kind::Null) {
            Resp2 => self.out.extend_from_slice(resp2),
            Resp3 => self.out.extend_from_slice(b"_\r\n"),
            Respb => {}
        }
    }

    fn single_line(&mut self, kind: Kind, text: &[u8]) {
        if self.begin(kind) == Respb {
            let text_start = self.out.len() + size_of::<u16>();
            put_short_string(self.out, text);
            blank_line_breaks(&mut self.out[text_start..]);
        } else {
            put_clean_line(self.out, kind.prefix(), text);
        }
    }
}

impl Mark {
    /// Where the described value goes, once all of the open attribute's pairs are in `out`.
    #[cold]
    fn past_attribute(mut self, out: &[u8]) -> Self {
        let protocol = self.framing.protocol();
        if attribute_is_whole(protocol, &out[self.attribute_at..]) {
            match protocol {
                Respb => self.framing.is_element = false,
                _ => self.len = self.attribute_at,
            }
            self.attribute_at = NO_ATTRIBUTE;
        }
        self
    }
}
