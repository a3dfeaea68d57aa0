//! The parts of a binary payload, and the arguments of the text form that each stands for.

#[derive(Clone, Copy, Debug)]
pub(crate) enum Field {
    /// A string after a `u16` length.
    S2,
    /// A string after a `u32` length.
    S4,
    /// An `S2` where the text form may have an option instead, which the encoder must not put here.
    StreamId,
    U8,
    U16,
    I64,
    /// A number that the command reads as a double, so that any spelling of it is the same.
    F64,
    /// An `F64` that the command reads with more precision, so that only one spelling is the same.
    Decimal,
    /// Milliseconds as an `i64`; seconds in the text form.
    Timeout,
    /// A byte with a bit for each keyword, from bit 0.
    Flags(&'static [&'static str]),
    /// Flags, then the `i64` that some of them take.
    Timed(&'static Expiry),
    /// A byte that picks one keyword.
    Choice(&'static [&'static str]),
    /// A word that only the text form has.
    Keyword(&'static str),
    /// A `u16` count, then the group that many times.
    List(&'static [Field]),
    /// A `List` whose count is in the text form too.
    Counted(&'static [Field]),
    /// A `List` of `S2` pairs. The text form has all the first halves, then all the second.
    Columns,
}

#[derive(Debug)]
pub(crate) struct Expiry {
    pub(crate) flags: &'static [&'static str],
    /// The bits whose keyword is followed by the number.
    pub(crate) valued: u8,
    /// Whether the number is on the wire even when no flag uses it.
    pub(crate) always_sent: bool,
}

impl Expiry {
    #[inline]
    pub(crate) fn number_follows(&self, bits: u8) -> bool {
        self.always_sent || bits & self.valued != 0
    }
}

impl Field {
    /// The fields that repeat, if this is a list.
    #[inline]
    pub(crate) fn group(&self) -> Option<&'static [Field]> {
        match self {
            Field::List(group) | Field::Counted(group) => Some(group),
            Field::Columns => Some(&[Field::S2, Field::S2]),
            _ => None,
        }
    }
}
