//! RESP2, RESP3 and RESPB codecs.
