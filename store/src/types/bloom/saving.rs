//! Saving a filter's bits in steps.

use std::collections::BTreeMap;

use super::Filter;
use super::layer::Probe;
use crate::types::saving::{Record, STEP_COST, Saving, Stepwise};

/// The bytes from `offset` in `layer` to the end of `last_layer`.
pub(super) struct Owed {
    layer: usize,
    offset: usize,
    last_layer: usize,
    /// By offset, what the changed bytes of `last_layer` held. An add changes no older layer.
    originals: BTreeMap<usize, u8>,
}

impl Filter {
    /// Call before an item goes into the newest layer.
    #[cold]
    pub(super) fn preserve(&mut self, probe: Probe) {
        let Some(owed) = self.saving.0.as_deref_mut().map(|save| &mut save.owed) else { return };
        let [.., layer] = &self.layers[..] else { return };
        if self.layers.len() - 1 == owed.last_layer {
            for (offset, _) in probe.places(layer.hashes, layer.bits) {
                if (owed.last_layer, offset) >= (owed.layer, owed.offset) {
                    owed.originals.entry(offset).or_insert(layer.bytes[offset]);
                }
            }
        }
    }
}

impl Stepwise for Filter {
    fn begin_save(&mut self, record: Box<dyn Record>) {
        let (last_layer, originals) = (self.layers.len() - 1, BTreeMap::new());
        self.saving = Saving::new(record, Owed { layer: 0, offset: 0, last_layer, originals });
    }

    fn is_being_saved(&self) -> bool {
        self.saving.is_running()
    }

    fn save_step(&mut self) {
        self.saving.step(|owed, record| {
            let bytes = &self.layers[owed.layer].bytes;
            let end = bytes.len().min(owed.offset + STEP_COST);
            let mut piece = bytes[owed.offset..end].to_vec();
            if owed.layer == owed.last_layer {
                for (offset, byte) in owed.originals.extract_if(..end, |_, _| true) {
                    piece[offset - owed.offset] = byte;
                }
            }
            record.bytes(&piece);
            owed.offset = end;
            if end == bytes.len() {
                record.end_layer();
                (owed.layer, owed.offset) = (owed.layer + 1, 0);
            }
            owed.layer <= owed.last_layer
        });
    }
}

impl Drop for Filter {
    fn drop(&mut self) {
        self.finish_save();
    }
}
