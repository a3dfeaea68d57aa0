//! Rewrites a file of commands in another protocol.

use std::borrow::Cow;
use std::ffi::OsStr;
use std::fs;
use std::io::{self, Write};
use std::path::Path;

use pinion_protocol::{
    Decoded, Limits, Request, RequestDecoder, encode_resp, encode_respb, split_line,
};

use crate::Outcome;

/// Writes `output` only if all of `input` converts.
pub fn run(format: &OsStr, input: &Path, output: &Path) -> Outcome {
    let to_respb = match format.to_str() {
        Some("respb") => true,
        Some("resp") => false,
        _ => return Err(format!("--convert writes resp or respb, not {}", format.display()).into()),
    };
    let source = fs::read(input).map_err(|error| format!("{}: {error}", input.display()))?;
    let mut converter = Converter { to_respb, ..Converter::default() };
    let mut offset = 0;
    while offset < source.len() {
        offset += converter
            .convert_frame(&source[offset..])
            .map_err(|error| format!("{}: at byte {offset}: {error}", input.display()))?;
    }
    fs::write(output, &converter.out).map_err(|error| format!("{}: {error}", output.display()))?;

    let (before, after) = (source.len(), converter.out.len());
    let (change, verb) = (before.abs_diff(after), if after > before { "added" } else { "saved" });
    let percent = 100.0 * change as f64 / before.max(1) as f64;
    let sizes = format!("{before} bytes in, {after} bytes out, {change} {verb} ({percent:.1}%)");
    Ok(writeln!(io::stdout(), "{} commands: {sizes}", converter.commands)?)
}

#[derive(Default)]
struct Converter {
    to_respb: bool,
    decoder: RequestDecoder,
    first_mux: Option<u16>,
    commands: usize,
    out: Vec<u8>,
}

impl Converter {
    /// Returns the length of the frame that starts `input`.
    fn convert_frame(&mut self, input: &[u8]) -> Outcome<usize> {
        let mut args = Vec::new();
        let (len, mux, request) = match self.decoder.decode(input, &Limits::default(), &mut args)? {
            Decoded::Frame { len, mux, request } => (len, mux, request),
            // A text file's last line may lack its line end.
            _ if !self.decoder.is_respb() && input[0] != b'*' => (input.len(), 0, Request::Escaped),
            _ => return Err("the file ends inside a command".into()),
        };
        let command: Vec<Cow<'_, [u8]>> = match request {
            Request::Command(_) => args.iter().map(|arg| arg.to_text()).collect(),
            Request::Escaped => {
                let words = split_line(&input[..len]).ok_or("a quote is not closed")?;
                words.into_iter().map(Cow::Owned).collect()
            }
            Request::Empty | Request::Handshake => Vec::new(),
            Request::Refused(error) => return Err(error.into()),
            _ => return Err("a frame that opens or closes a channel is not a command".into()),
        };
        if command.is_empty() {
            return Ok(len);
        }
        if self.to_respb {
            encode_respb(&command, mux, &mut self.out);
        } else if *self.first_mux.get_or_insert(mux) == mux {
            encode_resp(&command, &mut self.out);
        } else {
            return Err("RESP cannot hold the commands of more than one channel".into());
        }
        self.commands += 1;
        Ok(len)
    }
}
