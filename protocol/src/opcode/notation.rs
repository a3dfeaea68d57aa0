//! Writes a row of the table as `docs/respb.md` shows it.

use super::{Code, Field, Labels, Opcode};

/// The number on the wire in hexadecimal: four digits, or eight for a module's command.
pub fn code_text(opcode: Opcode) -> String {
    match opcode.code() {
        Code::Core(code) => format!("{code:04X}"),
        Code::Module(module, command) => format!("{module:04X}{command:04X}"),
    }
}

/// The payload, such as `key:s2 {NX,XX} (score:f64 member:s2)*`; `-` if there is no binary form.
pub fn notation(opcode: Opcode) -> String {
    opcode.payload().map_or("-".into(), |fields| sequence(fields, &mut opcode.labels()))
}

fn sequence(fields: &[Field], labels: &mut Labels) -> String {
    Vec::from_iter(fields.iter().filter_map(|field| single(field, labels))).join(" ")
}

fn single(field: &Field, labels: &mut Labels) -> Option<String> {
    let kind = match *field {
        Field::S2 | Field::StreamId => "s2",
        Field::S4 => "s4",
        Field::U8 => "u8",
        Field::U16 => "u16",
        Field::I64 | Field::Timeout => "i64",
        Field::F64 | Field::Decimal => "f64",
        Field::Keyword(_) => return None,
        Field::Flags(words) => return Some(format!("{{{}}}", words.join(","))),
        Field::Choice(words) => return Some(format!("<{}>", words.join("|"))),
        Field::Timed(expiry) => {
            let both = sequence(&[Field::Flags(expiry.flags), Field::I64], labels);
            return Some(if expiry.always_sent { both } else { both.replace(' ', " [") + "]" });
        }
        Field::List(_) | Field::Counted(_) | Field::Columns => {
            return Some(format!("({})*", sequence(field.group()?, labels)));
        }
    };
    Some(format!("{}:{kind}", labels.next()?))
}
