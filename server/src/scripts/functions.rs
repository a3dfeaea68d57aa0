//! A set of function libraries. A change is made to a copy, so one that fails leaves no trace.
//! Copies share all that has not changed.

use std::sync::Arc;

use pinion_store::spec::Result;
use rpds::RedBlackTreeMapSync;

use super::confinement::library_is_confined;
use super::{Code, Program};
use crate::lua::Library;

#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum Policy {
    /// A library's name must be free.
    Append,
    Replace,
}

#[derive(Clone, Default)]
pub(crate) struct Functions {
    libraries: RedBlackTreeMapSync<String, Arc<Library>>,
    /// By name in lower case.
    programs: RedBlackTreeMapSync<Vec<u8>, Program>,
    /// Whether it has all that the registry's set has, so that what shards have looked up stays true.
    pub(super) extends_registered: bool,
}

impl Functions {
    pub(crate) fn libraries(&self) -> impl ExactSizeIterator<Item = &Library> {
        self.libraries.values().map(Arc::as_ref)
    }

    pub(crate) fn sources(&self) -> impl Iterator<Item = &[u8]> {
        self.libraries().map(|library| &library.source[..])
    }

    pub(crate) fn function_count(&self) -> usize {
        self.programs.size()
    }

    pub(super) fn find(&self, name: &[u8]) -> Option<&Program> {
        self.programs.get(&name.to_ascii_lowercase())
    }

    pub(crate) fn has(&self, library: &str) -> bool {
        self.libraries.contains_key(library)
    }

    /// Returns whether there was such a library.
    pub(crate) fn remove(&mut self, library: &str) -> bool {
        let Some(library) = self.libraries.get(library).cloned() else { return false };
        self.libraries.remove_mut(&library.name);
        self.extends_registered = false;
        for function in &library.functions {
            self.programs.remove_mut(&function.name.as_bytes().to_ascii_lowercase());
        }
        true
    }

    pub(crate) fn add(&mut self, library: Library, policy: Policy) -> Result {
        if self.remove(&library.name) && policy == Policy::Append {
            return Err(format!("ERR Library '{}' already exists", library.name).into());
        }
        let (is_confined, library) = (library_is_confined(&library.source), Arc::new(library));
        for (index, function) in library.functions.iter().enumerate() {
            let program = Program {
                code: Code::Function(library.clone(), index),
                is_confined,
                may_loop: true,
            };
            let name = function.name.as_bytes().to_ascii_lowercase();
            if self.programs.contains_key(&name) {
                return Err(format!("ERR Function {} already exists", function.name).into());
            }
            self.programs.insert_mut(name, program);
        }
        self.libraries.insert_mut(library.name.clone(), library);
        Ok(())
    }
}
