//! The RESPB frame of a `SET`. Logs and loads consist mostly of these, so it skips the opcode table.

use pinion_protocol::encode_respb;

use crate::types::value::Text;

const SET_ON_CHANNEL_0: [u8; 4] = [0, 1, 0, 0];
const PXAT: u8 = 1 << 5;

/// `deadline` is in Unix milliseconds.
#[inline]
pub(crate) fn encode_set(key: &[u8], text: &[u8], deadline: Option<i64>, out: &mut Vec<u8>) {
    let (Ok(key_len), Ok(text_len)) = (u16::try_from(key.len()), u32::try_from(text.len())) else {
        let at = Text::digits(deadline.unwrap_or(0));
        let words = [b"SET", key, text, b"PXAT", &at];
        return encode_respb(&words[..if deadline.is_some() { 5 } else { 3 }], 0, out);
    };
    out.reserve(key.len() + text.len() + 19);
    out.extend_from_slice(&SET_ON_CHANNEL_0);
    out.extend_from_slice(&key_len.to_be_bytes());
    out.extend_from_slice(key);
    out.extend_from_slice(&text_len.to_be_bytes());
    out.extend_from_slice(text);
    out.push(if deadline.is_some() { PXAT } else { 0 });
    out.extend_from_slice(&deadline.unwrap_or(0).to_be_bytes());
}

#[test]
fn it_is_the_frame_of_the_general_encoder() {
    for key in [&b"key"[..], &[b'k'; 70_000]] {
        let (mut found, mut expected) = (Vec::new(), Vec::new());
        encode_set(key, b"text", None, &mut found);
        encode_set(key, b"", Some(12), &mut found);
        encode_respb(&[b"SET", key, b"text"], 0, &mut expected);
        encode_respb(&[b"SET", key, b"", b"PXAT", b"12"], 0, &mut expected);
        assert_eq!(found, expected);
    }
}
