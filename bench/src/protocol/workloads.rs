//! The same commands in RESP and in RESPB: generated, or read from a file.

use std::fs;
use std::path::Path;

use pinion_protocol::{
    Decoded, Limits, Request, RequestDecoder, encode_resp, encode_respb, split_line,
};

use crate::Result;

/// A generated workload ends with the command that takes its RESP form to this size.
const RESP_BYTES: usize = 10 << 20;

/// The commands have the sizes of those in the RESPB draft's benchmark, so that figures compare.
#[derive(Clone, Copy, clap::ValueEnum)]
pub enum Shape {
    /// GET of 6-byte keys
    Small,
    /// SET of 50-byte values
    Medium,
    /// SET of 1 KB values
    Large,
    /// GET, SET, DEL, MGET, JSON.SET, JSON.GET, BF.ADD and FT.SEARCH in turn
    Mixed,
}

impl Shape {
    fn name(self) -> &'static str {
        match self {
            Self::Small => "small",
            Self::Medium => "medium",
            Self::Large => "large",
            Self::Mixed => "mixed",
        }
    }

    /// The words of the command at `position`, with spaces between them.
    fn command(self, position: usize) -> String {
        let id = position % 100;
        match (self, position % 8) {
            (Self::Medium, _) => format!("SET key:{:04} {}", position % 1000, "v".repeat(50)),
            (Self::Large, _) => format!("SET big:key:{id} {}", "v".repeat(1024)),
            (Self::Small, _) | (Self::Mixed, 0) => format!("GET key:{id:02}"),
            (Self::Mixed, 1) => format!("SET key:{id:02} new:{id:02}"),
            (Self::Mixed, 2) => format!("DEL key:{id:02}"),
            (Self::Mixed, 3) => "MGET key:a key:b key:c".to_owned(),
            (Self::Mixed, 4) => format!("JSON.SET user:{id:02} .city \"Helsinki\""),
            (Self::Mixed, 5) => format!("JSON.GET user:{id:02} .city"),
            (Self::Mixed, 6) => format!("BF.ADD ip:{id:02} host:{id:03}"),
            (Self::Mixed, _) => "FT.SEARCH docs gears".to_owned(),
        }
    }
}

#[derive(Default)]
pub struct Workload {
    pub name: String,
    pub commands: usize,
    pub resp: Vec<u8>,
    pub respb: Vec<u8>,
}

impl Workload {
    pub fn generate(shape: Shape) -> Self {
        let mut workload = Self { name: shape.name().to_owned(), ..Self::default() };
        while workload.resp.len() < RESP_BYTES {
            workload.push(&Vec::from_iter(shape.command(workload.commands).split(' ')), 0);
        }
        workload
    }

    /// Takes the commands of a file in any syntax that the server reads, and encodes them afresh.
    pub fn read(path: &Path) -> Result<Self> {
        let name = path.display().to_string();
        let bytes = fs::read(path).map_err(|error| format!("cannot read {name}: {error}"))?;
        let mut workload = Self { name, ..Self::default() };
        let (mut decoder, mut at) = (RequestDecoder::default(), 0);
        while at < bytes.len() {
            at += workload
                .push_frame(&mut decoder, &bytes[at..])
                .map_err(|problem| format!("{}, byte {at}: {problem}", workload.name))?;
        }
        if workload.commands == 0 {
            return Err(format!("{} holds no command", workload.name));
        }
        Ok(workload)
    }

    /// Adds the command that starts `input`, if its first frame is one. Returns the frame's length.
    fn push_frame(&mut self, decoder: &mut RequestDecoder, input: &[u8]) -> Result<usize> {
        let mut args = Vec::new();
        let decoded = decoder.decode(input, &Limits::default(), &mut args);
        let Decoded::Frame { len, mux, request } = decoded.map_err(|error| error.to_string())?
        else {
            return Err("the file ends within a command".to_owned());
        };
        match request {
            Request::Command(_) => {
                self.push(&Vec::from_iter(args.iter().map(|arg| arg.to_text())), mux);
            }
            Request::Escaped => {
                self.push(&split_line(&input[..len]).ok_or("unbalanced quotes")?, mux);
            }
            Request::Refused(error) => return Err(error.to_owned()),
            Request::Empty
            | Request::Handshake
            | Request::OpenChannel(_)
            | Request::CloseChannel(_) => {}
        }
        Ok(len)
    }

    fn push(&mut self, words: &[impl AsRef<[u8]>], mux: u16) {
        encode_resp(words, &mut self.resp);
        encode_respb(words, mux, &mut self.respb);
        self.commands += 1;
    }
}
