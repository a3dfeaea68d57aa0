//! The record of the module type MBbloom--.

use super::error::{Fault, Result, require};
use super::module::{ModuleReader, ModuleWriter};
use super::source::Source;
use crate::types::bloom::{Filter, Growth, Layer, MAX_LAYERS};

pub(super) const NAME: &str = "MBbloom--";
pub(super) const VERSION: u16 = 4;

/// Option bits: sizes are not rounded to a power of two, and hashes have 64 bits.
const LAYOUT: u64 = 1 | 4;
const NON_SCALING: u64 = 8;
/// In the place of the exponent of a size that is rounded to a power of two.
const UNROUNDED: u64 = 0;

const DAMAGED: &str = "a Bloom filter is damaged";

pub(super) fn write(filter: &Filter, writer: &mut ModuleWriter) {
    write_with(filter, writer, |writer, bits| writer.string(bits));
}

/// Leaves each layer's string of bits to `write_bits`.
pub(super) fn write_with(
    filter: &Filter,
    writer: &mut ModuleWriter,
    mut write_bits: impl FnMut(&mut ModuleWriter, &[u8]),
) {
    let Growth { expansion, scales } = filter.growth();
    writer.unsigned(filter.items() as u64);
    writer.unsigned(filter.layers().len() as u64);
    writer.unsigned(if scales { LAYOUT } else { LAYOUT | NON_SCALING });
    writer.unsigned(expansion.into());
    for layer in filter.layers() {
        writer.unsigned(layer.capacity);
        writer.double(layer.error_rate);
        writer.unsigned(layer.hashes);
        writer.double(layer.bits_per_item);
        writer.unsigned(layer.bits);
        writer.unsigned(UNROUNDED);
        write_bits(writer, &layer.bytes);
        writer.unsigned(layer.items);
    }
}

pub(super) fn read(reader: &mut ModuleReader<impl Source>, version: u16) -> Result<Filter> {
    require(version == VERSION, "a Bloom filter has an encoding version other than 4")?;
    let (items, count, options) = (reader.unsigned()?, reader.unsigned()?, reader.unsigned()?);
    require(options & !NON_SCALING == LAYOUT, "a Bloom filter has an unsupported layout")?;
    let expansion = reader.unsigned()?.try_into().map_err(|_| Fault::Invalid(DAMAGED))?;
    require(count <= MAX_LAYERS as u64, DAMAGED)?;
    let layers = (0..count).map(|_| read_layer(reader)).collect::<Result<_>>()?;
    Filter::from_layers(layers, Growth { expansion, scales: options & NON_SCALING == 0 })
        .filter(|filter| filter.items() as u64 == items)
        .ok_or(Fault::Invalid(DAMAGED))
}

fn read_layer(reader: &mut ModuleReader<impl Source>) -> Result<Layer> {
    let (capacity, error_rate) = (reader.unsigned()?, reader.double()?);
    let (hashes, bits_per_item, bits) = (reader.unsigned()?, reader.double()?, reader.unsigned()?);
    require(reader.unsigned()? == UNROUNDED, DAMAGED)?;
    let (bytes, items) = (reader.string()?.into(), reader.unsigned()?);
    Ok(Layer { capacity, error_rate, hashes, bits_per_item, bits, bytes, items })
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::rdb::write::Encoder;
    use crate::types::bloom::Settings;

    fn load(mut record: &[u8]) -> Result<Filter> {
        let mut spare = Vec::new();
        let mut reader = ModuleReader::open(&mut record, &mut spare)?;
        let version = reader.version;
        let filter = read(&mut reader, version)?;
        reader.finish().map(|()| filter)
    }

    /// The numbers of a record, in its order, before and after the 8 bytes of its one layer.
    const SOUND: [f64; 11] =
        [1.0, 1.0, 5.0, 2.0, 2.0, 0.1, 4.0, 4.792_529_188_683_72, 64.0, 0.0, 1.0];

    fn record(numbers: [f64; 11]) -> Vec<u8> {
        let mut out = Vec::new();
        ModuleWriter::frame(
            &mut Encoder { out: &mut out, compressor: None },
            NAME,
            VERSION,
            |out| {
                for (index, number) in numbers.into_iter().enumerate() {
                    match index {
                        5 | 7 => out.double(number),
                        _ => out.unsigned(number as u64),
                    }
                    if index == 9 {
                        out.string(&[1; 8]);
                    }
                }
            },
        );
        out
    }

    #[test]
    fn numbers_that_do_not_fit_are_refused() {
        assert!(load(&record(SOUND)).is_ok());
        for index in 0..SOUND.len() {
            for wrong in [0.0, 1e10, 1e19, f64::INFINITY, f64::NAN] {
                let mut numbers = SOUND;
                numbers[index] = wrong;
                let record = (record(numbers), record(SOUND));
                assert!(record.0 == record.1 || load(&record.0).is_err(), "{wrong} at {index}");
            }
        }
    }

    #[test]
    fn whatever_is_accepted_of_a_damaged_record_works() {
        let mut filter =
            Filter::new(Settings { capacity: 2, ..Settings::DEFAULT }, &mut 99).unwrap();
        (0..10).for_each(|item| _ = filter.add(&[item], &mut 99).unwrap());
        let mut sound = Vec::new();
        let mut encoder = Encoder { out: &mut sound, compressor: None };
        ModuleWriter::frame(&mut encoder, NAME, VERSION, |out| write(&filter, out));
        assert_eq!(load(&sound).unwrap().items(), filter.items());
        let mut accepted = 0;
        for at in 0..sound.len() {
            assert!(load(&sound[..at]).is_err());
            for flipped in 1..=255 {
                let mut damaged = sound.clone();
                damaged[at] ^= flipped;
                let Ok(mut filter) = load(&damaged) else { continue };
                accepted += 1;
                for item in 10..20 {
                    assert_eq!(filter.add(&[item], &mut 999).is_ok(), filter.contains(&[item]));
                }
            }
        }
        assert!(accepted > 0);
    }
}
