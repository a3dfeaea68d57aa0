//! Checks the RESPB codec against frames and an opcode list that were made without it.
//!
//! The frames in `requests.tsv` come from the reference converter of the RESPB draft
//! (`maxpert/respb-protocol`, MIT licence). Never regenerate either file from this codec.
//!
//! Both files start with a line of headings.
//! A request is a command in JSON and its frame on mux 1 in hex. An opcode is a code, a name and a
//! payload such as `key:s2 {NX,XX} (score:f64 member:s2)*`.

use std::error::Error;

use pinion_protocol::inspect::{code_text, notation};
use pinion_protocol::{Arg, Decoded, Limits, Opcode, Request, RequestDecoder, encode_respb};

type Outcome<T = ()> = Result<T, Box<dyn Error>>;

const MUX: u16 = 1;

/// Words of the text form that a payload's notation leaves out.
const IMPLIED_WORDS: [&str; 4] = ["DB", "FIELDS", "ITEMS", "STREAMS"];

/// How often a sample frame repeats each group.
const REPEATS: u16 = 2;

#[test]
fn the_drafts_frames_decode_and_encode() {
    assert_eq!(check_rows(include_str!("../vectors/requests.tsv"), check_request), 68);
}

#[test]
fn every_opcode_has_its_listed_code_and_payload() {
    assert_eq!(check_rows(include_str!("../vectors/opcodes.tsv"), check_opcode), Opcode::COUNT);
}

/// Returns the number of rows.
fn check_rows(table: &str, check_row: fn(&[&str]) -> Outcome) -> usize {
    let rows: Vec<&str> = table.lines().skip(1).collect();
    for row in &rows {
        let columns: Vec<&str> = row.split('\t').collect();
        check_row(&columns).unwrap_or_else(|error| panic!("{row}: {error}"));
    }
    rows.len()
}

fn ensure(holds: bool, complaint: &str) -> Outcome {
    if holds { Ok(()) } else { Err(complaint.into()) }
}

fn check_request(columns: &[&str]) -> Outcome {
    let [json, hex] = columns else { return Err("expected two columns".into()) };
    let command: Vec<String> = serde_json::from_str(json)?;
    let theirs = from_hex(hex)?;
    let mut ours = Vec::new();
    encode_respb(&command, MUX, &mut ours);
    for frame in [&theirs, &ours] {
        let args = decode(frame)?;
        let same = args.len() == command.len()
            && args.iter().zip(&command).all(|(arg, word)| match *arg {
                Arg::Float(number) => word.parse() == Ok(number),
                _ => arg.to_text() == word.as_bytes(),
            });
        ensure(same, &format!("decodes to {args:?}"))?;
    }
    ensure(ours == theirs || theirs.starts_with(b"\xFF\xFF"), &format!("encodes to {ours:02x?}"))
}

fn check_opcode(columns: &[&str]) -> Outcome {
    let [code, name, payload] = *columns else { return Err("expected three columns".into()) };
    let opcode = Opcode::all().find(|opcode| opcode.name() == name).ok_or("is not in the table")?;
    let ours = (format!("0x{}", code_text(opcode)), notation(opcode));
    ensure(ours.0 == code && ours.1 == payload, &format!("the table has {ours:?}"))?;
    let code = from_hex(code.trim_start_matches("0x"))?;
    let header = match code.len() {
        2 => [&code[..], &MUX.to_be_bytes()].concat(),
        _ => [b"\xF0\x00", &MUX.to_be_bytes(), &code[..]].concat(),
    };
    if payload == "-" {
        let error = decode(&header).err().ok_or("has a binary form")?.to_string();
        return ensure(error.contains(&format!(" {name} has no binary form")), &error);
    }
    // One sample for each flag bit and each choice.
    (0..8).try_for_each(|pick| {
        let mut sample = Sample { frame: header.clone(), args: vec![name.into()], pick };
        sample.add_fields(payload)?;
        sample.check()
    })
}

/// A frame built from a payload's notation, and the arguments that it must yield.
struct Sample {
    frame: Vec<u8>,
    args: Vec<String>,
    pick: usize,
}

impl Sample {
    fn add_fields(&mut self, notation: &str) -> Outcome {
        let Some((before, rest)) = notation.split_once('(') else {
            return notation.split_whitespace().try_for_each(|field| self.add_field(field));
        };
        let (group, after) = rest.split_once(")*").ok_or("unclosed group")?;
        self.add_fields(before)?;
        self.frame.extend(REPEATS.to_be_bytes());
        (0..REPEATS).try_for_each(|_| self.add_fields(group))?;
        self.add_fields(after)
    }

    fn add_field(&mut self, field: &str) -> Outcome {
        let Some((label, kind)) = field.trim_matches(['[', ']']).split_once(':') else {
            self.add_keyword(field);
            return Ok(());
        };
        let number = 10 + self.args.len() as u8;
        let mut text = number.to_string();
        match kind {
            "s2" => self.frame.extend([b"\0\x02", text.as_bytes()].concat()),
            "s4" => self.frame.extend([b"\0\0\0\x02", text.as_bytes()].concat()),
            "u8" => self.frame.push(number),
            "u16" => self.frame.extend(u16::from(number).to_be_bytes()),
            "f64" => self.frame.extend(f64::from(number).to_be_bytes()),
            "i64" if label == "expiry" && !self.args.last().is_some_and(|flag| is_expiry(flag)) => {
                self.frame.extend(&[0; 8][..if field.starts_with('[') { 0 } else { 8 }]);
                return Ok(());
            }
            "i64" => self.frame.extend(i64::from(number).to_be_bytes()),
            _ => return Err(format!("unknown field {field}").into()),
        }
        if label == "timeout_ms" && !self.args[0].starts_with("WAIT") {
            text = (f64::from(number) / 1000.0).to_string();
        }
        self.args.push(text);
        Ok(())
    }

    fn add_keyword(&mut self, field: &str) {
        let words: Vec<&str> = field[1..field.len() - 1].split_terminator([',', '|']).collect();
        let Some(index) = self.pick.checked_rem(words.len()) else { return self.frame.push(0) };
        self.frame.push(if field.starts_with('{') { 1 << index } else { index as u8 });
        self.args.push(words[index].into());
    }

    fn check(mut self) -> Outcome {
        let texts = decode(&self.frame)?.into_iter().map(|arg| arg.to_text().into_owned());
        let mut decoded = texts.map(String::from_utf8).collect::<Result<Vec<_>, _>>()?;
        let mut encoded = Vec::new();
        encode_respb(&decoded, MUX, &mut encoded);
        ensure(encoded == self.frame, &format!("{decoded:?} encodes to {encoded:02x?}"))?;

        decoded
            .retain(|word| !IMPLIED_WORDS.contains(&word.as_str()) && word.parse() != Ok(REPEATS));
        if self.args[0] == "XREAD" {
            // Its text form has both keys before both IDs.
            self.args.swap(2, 3);
        }
        ensure(decoded == self.args, &format!("{:?} decodes to {decoded:?}", self.args))
    }
}

fn is_expiry(flag: &str) -> bool {
    flag.starts_with("EX") || flag.starts_with("PX")
}

fn decode(frame: &[u8]) -> Outcome<Vec<Arg<'_>>> {
    let mut args = Vec::new();
    match RequestDecoder::default().decode(frame, &Limits::default(), &mut args)? {
        Decoded::Frame { len, mux: MUX, request: Request::Command(_) } if len == frame.len() => {
            Ok(args)
        }
        other => Err(format!("{frame:02x?} decodes to {other:?}").into()),
    }
}

fn from_hex(hex: &str) -> Outcome<Vec<u8>> {
    hex.as_bytes()
        .chunks(2)
        .map(|pair| Ok(u8::from_str_radix(str::from_utf8(pair)?, 16)?))
        .collect()
}
