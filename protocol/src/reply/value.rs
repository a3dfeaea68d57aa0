//! A decoded reply.

/// A reply in any of the three protocols.
#[derive(Clone, Debug, PartialEq)]
#[non_exhaustive]
pub enum Value {
    /// No value. RESP2's null bulk string and null array both read as this.
    Null,
    /// A short text such as `OK`.
    Status(Vec<u8>),
    /// A simple or bulk error, starting with its code.
    Error(Vec<u8>),
    /// A signed integer.
    Integer(i64),
    /// A binary-safe string.
    Bulk(Vec<u8>),
    /// An ordered sequence.
    Array(Vec<Value>),
    /// True or false.
    Boolean(bool),
    /// A double, which may be infinite or NaN.
    Double(f64),
    /// An integer of any size, in decimal digits.
    BigNumber(Vec<u8>),
    /// Text to show as it is.
    Verbatim {
        /// `txt` for plain text, `mkd` for Markdown.
        format: [u8; 3],
        /// The text, without the format.
        text: Vec<u8>,
    },
    /// Keys and values, in the order sent.
    Map(Vec<(Value, Value)>),
    /// An unordered collection.
    Set(Vec<Value>),
    /// A message that answers no request.
    Push(Vec<Value>),
    /// A value with side information.
    Attributed {
        /// The side information.
        attributes: Vec<(Value, Value)>,
        /// The value that it describes.
        value: Box<Value>,
    },
}
