//! What each top-level module may import, and the paths that break those rules.

use crate::sources::{Crate, Mention};

pub enum Layer {
    /// Modules that may not import one another.
    Apart(&'static [&'static str]),
    /// Modules that may import one another.
    Mutual(&'static [&'static str]),
}

/// Paths here are written without `crate::`, and stand for everything inside them too.
pub struct Rules {
    /// Highest first. Messages number them from the lowest, which is layer 1.
    pub layers: &'static [Layer],
    /// Paths that any layer may name.
    pub open_to_all: &'static [&'static str],
    /// Each pair is a module, and a path that it may not name even though the layers allow it.
    pub forbidden: &'static [(&'static str, &'static str)],
}

impl Layer {
    fn modules(&self) -> &'static [&'static str] {
        let (Self::Apart(modules) | Self::Mutual(modules)) = self;
        modules
    }
}

impl Rules {
    /// One line for each violation, which starts with its file.
    pub fn violations(&self, sources: &Crate) -> Vec<String> {
        let mut found = Vec::new();
        for (module, line) in &sources.modules {
            match self.listed().filter(|listed| listed == module).count() {
                0 => found.push(format!("lib.rs:{line}: `{module}` is in no layer")),
                1 => {}
                _ => found.push(format!("lib.rs:{line}: `{module}` is in several layers")),
            }
        }
        // A rule about a module that has been renamed would otherwise check nothing.
        let pairs = self.forbidden.iter().flat_map(|&(module, path)| [module, path]);
        for path in self.listed().chain(self.open_to_all.iter().copied()).chain(pairs) {
            let module = path.split("::").next().unwrap();
            if !sources.modules.contains_key(module) {
                found.push(format!("lib.rs: the rules name `{module}`, which is no module here"));
            }
        }
        for mention in &sources.mentions {
            if let Some(reason) = self.objection(sources, mention) {
                found.push(format!("{}:{}: {reason}", mention.file.display(), mention.line));
            }
        }
        found
    }

    fn listed(&self) -> impl Iterator<Item = &'static str> {
        self.layers.iter().flat_map(Layer::modules).copied()
    }

    fn layer_of(&self, module: &str) -> Option<(usize, &Layer)> {
        (1..).zip(self.layers.iter().rev()).find(|(_, layer)| layer.modules().contains(&module))
    }

    fn objection(&self, sources: &Crate, Mention { module, path, .. }: &Mention) -> Option<String> {
        let (source, shown) = (&module[0], path.join("::"));
        let Some(target) = path.first().filter(|first| sources.modules.contains_key(*first)) else {
            return Some(format!("`{source}` names `crate::{shown}`, which is in no layer"));
        };
        let ((from, layer), (to, _)) = (self.layer_of(source)?, self.layer_of(target)?);
        let forbids = |&(user, used): &(_, _)| is_within(module, user) && is_within(path, used);
        let reason = if self.forbidden.iter().any(forbids) {
            "which is forbidden to it"
        } else if source == target || self.open_to_all.iter().any(|open| is_within(path, open)) {
            return None;
        } else if to > from {
            "which is above it"
        } else if to == from && matches!(layer, Layer::Apart(_)) {
            "which is beside it"
        } else {
            return None;
        };
        Some(format!("`{source}` (layer {from}) names `{shown}` (layer {to}), {reason}"))
    }
}

fn is_within(path: &[String], outer: &str) -> bool {
    outer.split("::").enumerate().all(|(at, name)| path.get(at).is_some_and(|own| own == name))
}
