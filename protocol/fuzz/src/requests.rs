//! Checks of the request decoder and the request encoders.

use pinion_protocol::{
    Decoded, Limits, ProtocolError, Request, RequestDecoder, encode_resp, encode_respb, split_line,
};

use crate::arrivals;

#[derive(Debug, PartialEq)]
struct Frame {
    len: usize,
    mux: u16,
    request: Request,
    words: Vec<Vec<u8>>,
}

/// The two `settings` choose the size of the pieces that `stream` arrives in, and tight limits.
pub fn check_requests(decoder: &RequestDecoder, [size, bounds]: [u8; 2], stream: &[u8]) {
    let mut tight = Limits::default();
    (tight.max_bulk_len, tight.max_args) = ((bounds >> 4).into(), (bounds & 0xF).into());
    let [_, frames] = [tight, Limits::default()].map(|limits| {
        let [whole, bytes, pieces] =
            arrivals(stream.len(), size).map(|ends| read(decoder.clone(), stream, &ends, &limits));
        assert_eq!(whole, bytes);
        assert_eq!(whole, pieces);
        whole
    });
    frames.iter().flatten().filter(|frame| !frame.words.is_empty()).for_each(check_round_trips);
}

fn read(
    mut decoder: RequestDecoder,
    stream: &[u8],
    ends: &[usize],
    limits: &Limits,
) -> Vec<Result<Frame, ProtocolError>> {
    let (mut frames, mut start, mut promised_end) = (Vec::new(), 0, 0);
    for &end in ends {
        loop {
            let (input, mut args) = (&stream[start..end], Vec::new());
            let decoded = decoder.decode(input, limits, &mut args);
            let is_command =
                matches!(decoded, Ok(Decoded::Frame { request: Request::Command(_), .. }));
            assert_eq!(is_command, !args.is_empty());
            match decoded {
                Ok(Decoded::Incomplete { need }) => {
                    assert!(need > 0);
                    promised_end = promised_end.max(end + need);
                    break;
                }
                Ok(Decoded::Frame { len, mux, request }) => {
                    start += len;
                    assert!(len > 0 && (promised_end..=end).contains(&start));
                    let words = match request {
                        Request::Escaped => split_line(&input[..len]).expect("balanced quotes"),
                        _ => args.iter().map(|arg| arg.to_text().into()).collect(),
                    };
                    frames.push(Ok(Frame { len, mux, request, words }));
                }
                Err(error) => {
                    frames.push(Err(error));
                    return frames;
                }
            }
        }
    }
    frames
}

fn check_round_trips(frame: &Frame) {
    let mut text = Vec::new();
    encode_resp(&frame.words, &mut text);
    assert_eq!(only_frame(&text).words, frame.words);

    let binary = respb(frame);
    let again = only_frame(&binary);
    assert_eq!((again.mux, again.words.len()), (frame.mux, frame.words.len()));
    // Text that gains a binary form may change its spelling, but only once.
    if has_opcode(&again) && !has_opcode(frame) {
        assert_eq!(respb(&again), binary);
    } else {
        assert_eq!(again.words, frame.words);
    }
}

fn has_opcode(frame: &Frame) -> bool {
    matches!(frame.request, Request::Command(Some(_)))
}

fn respb(frame: &Frame) -> Vec<u8> {
    let mut bytes = Vec::new();
    encode_respb(&frame.words, frame.mux, &mut bytes);
    bytes
}

fn only_frame(bytes: &[u8]) -> Frame {
    let mut frames = read(RequestDecoder::default(), bytes, &[bytes.len()], &Limits::default());
    let frame = frames.remove(0).expect("an encoder writes a valid frame");
    assert_eq!(frame.len, bytes.len());
    frame
}
