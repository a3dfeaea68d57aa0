//! Finds what a path selects, with a bound on the work.

use std::cmp::Ordering;

use regex_lite::{Regex, RegexBuilder};
use smallvec::SmallVec;

use super::path::{Filter, Operator, Term};
use super::{Document, Node, Step};
use crate::base::error::{Error, Result};
use crate::types::Large;

/// A unit of work is a visit to one value, or this many bytes of text.
const BYTES_PER_UNIT: usize = size_of::<Node>();
/// A search may pass over the whole document this often, and do [`FREE_WORK`] besides.
const PASSES: usize = 32;
const FREE_WORK: usize = 2_000_000;
/// A search may find this many more matches than the document has values.
const FREE_MATCHES: usize = 100_000;
/// Size limits to compile a pattern under, in turn. The first that the pattern fits estimates its
/// cost to run.
const PATTERN_SIZES: [usize; 3] = [2 << 10, 16 << 10, 128 << 10];
const KEPT_PATTERNS: usize = 16;

/// Where a value is: its position in each container, from the root down.
pub(crate) type Trail = SmallVec<[usize; 4]>;
pub(crate) type Matches<T> = SmallVec<[T; 2]>;

pub(crate) struct Match<'d> {
    pub(crate) node: &'d Node,
    pub(crate) trail: Trail,
}

struct Pattern {
    text: String,
    /// None for a malformed pattern, which matches nothing.
    regex: Option<Regex>,
    work_per_byte: usize,
}

/// Evaluates paths in one document. All its evaluations share one limit on work and on matches.
pub(crate) struct Search<'d> {
    root: &'d Node,
    work_left: usize,
    matches_left: usize,
    trail: SmallVec<[usize; 16]>,
    patterns: Vec<Pattern>,
}

type Found<'f, 'd> = &'f mut dyn FnMut(&mut Search<'d>, &'d Node) -> Result;

impl<'d> Search<'d> {
    pub(crate) fn new(document: &'d Document) -> Self {
        Self {
            root: document.root(),
            work_left: FREE_WORK + PASSES * document.len(),
            matches_left: FREE_MATCHES + document.len(),
            trail: SmallVec::new(),
            patterns: Vec::new(),
        }
    }

    pub(crate) fn values(&mut self, steps: &[Step]) -> Result<Matches<&'d Node>> {
        self.collect(steps, |_, node| Ok(node))
    }

    pub(crate) fn locate(&mut self, steps: &[Step]) -> Result<Matches<Match<'d>>> {
        self.collect(steps, |search, node| {
            search.spend(search.trail.len() / 4)?;
            Ok(Match { node, trail: Trail::from_slice(&search.trail) })
        })
    }

    pub(crate) fn spend(&mut self, work: usize) -> Result {
        const TOO_COSTLY: Error = Error::new("ERR the path takes too much work to evaluate");
        self.work_left = self.work_left.checked_sub(work).ok_or(TOO_COSTLY)?;
        Ok(())
    }

    /// Deep equality, whatever the order of members. If `strict`, 1 differs from 1.0.
    pub(crate) fn equal(&mut self, left: &Node, right: &Node, strict: bool) -> Result<bool> {
        self.spend(1)?;
        match (left, right) {
            (Node::Number(left), Node::Number(right)) if strict => Ok(left == right),
            (Node::Array(left), Node::Array(right)) if left.len() == right.len() => {
                self.all(left.iter().zip(right), |it, (left, right)| it.equal(left, right, strict))
            }
            (Node::Object(left), Node::Object(right)) if left.len() == right.len() => {
                self.all(left.iter(), |search, (name, left)| {
                    search.spend(name.len() / BYTES_PER_UNIT)?;
                    right
                        .find(name)
                        .map_or(Ok(false), |(_, right)| search.equal(left, right, strict))
                })
            }
            _ => Ok(self.order(left, right)? == Some(Ordering::Equal)),
        }
    }

    fn all<T>(
        &mut self,
        items: impl IntoIterator<Item = T>,
        test: impl Fn(&mut Self, T) -> Result<bool>,
    ) -> Result<bool> {
        for item in items {
            if !test(self, item)? {
                return Ok(false);
            }
        }
        Ok(true)
    }

    fn collect<T>(
        &mut self,
        steps: &[Step],
        keep: impl Fn(&mut Self, &'d Node) -> Result<T>,
    ) -> Result<Matches<T>> {
        const TOO_MANY: Error = Error::new("ERR the path has too many matches");
        let mut matches = Matches::new();
        self.walk(self.root, steps, &mut |search, node| {
            search.matches_left = search.matches_left.checked_sub(1).ok_or(TOO_MANY)?;
            keep(search, node).map(|kept| matches.push(kept))
        })?;
        Ok(matches)
    }

    fn walk(&mut self, node: &'d Node, steps: &[Step], found: Found<'_, 'd>) -> Result {
        self.spend(1)?;
        match steps {
            [] => found(self, node),
            [Step::Descend, rest @ ..] => {
                self.walk(node, rest, found)?;
                node.children().try_for_each(|child| self.enter(child, steps, found))
            }
            [step, rest @ ..] => self.select(node, step, rest, found),
        }
    }

    fn enter(&mut self, child: (usize, &'d Node), rest: &[Step], found: Found<'_, 'd>) -> Result {
        self.trail.push(child.0);
        let result = self.walk(child.1, rest, found);
        self.trail.pop();
        result
    }

    fn select(
        &mut self,
        node: &'d Node,
        step: &Step,
        rest: &[Step],
        found: Found<'_, 'd>,
    ) -> Result {
        match (step, node) {
            (Step::Name(name), Node::Object(members)) => {
                self.spend(name.len() / BYTES_PER_UNIT)?;
                members.find(name).map_or(Ok(()), |child| self.enter(child, rest, found))
            }
            (Step::Index(index), Node::Array(elements)) => {
                let position = offset(*index, elements.len());
                let Some(child) = elements.get(position) else { return Ok(()) };
                self.enter((position, child), rest, found)
            }
            (Step::Union(choices), _) => {
                self.spend(choices.len())?;
                choices.iter().try_for_each(|choice| self.select(node, choice, rest, found))
            }
            (&Step::Slice { start, end, stride }, Node::Array(elements)) => {
                let place = |index| offset(index, elements.len());
                (start.map_or(0, place)..end.map_or(elements.len(), place))
                    .step_by(stride)
                    .try_for_each(|at| self.enter((at, &elements[at]), rest, found))
            }
            (Step::Children, _) => {
                node.children().try_for_each(|child| self.enter(child, rest, found))
            }
            (Step::Filter(filter), Node::Array(_) | Node::Object(_)) => {
                for child in node.children() {
                    if self.passes(child.1, filter)? {
                        self.enter(child, rest, found)?;
                    }
                }
                Ok(())
            }
            (Step::Filter(filter), _) if self.passes(node, filter)? => self.walk(node, rest, found),
            _ => Ok(()),
        }
    }

    fn passes(&mut self, node: &'d Node, filter: &Filter) -> Result<bool> {
        self.spend(1)?;
        match filter {
            Filter::All(filters) => self.all(filters, |it, filter| it.passes(node, filter)),
            Filter::Any(filters) => {
                Ok(!self.all(filters, |it, filter| Ok(!it.passes(node, filter)?))?)
            }
            Filter::Exists(term) => Ok(self.evaluate(node, term)?.is_some()),
            Filter::Compare(left, operator, right) => {
                match (self.evaluate(node, left)?, self.evaluate(node, right)?) {
                    (Some(left), Some(right)) => self.compare(left, *operator, right),
                    _ => Ok(matches!(operator, Operator::Unequal)),
                }
            }
        }
    }

    /// A path has a value only if it has exactly one match.
    fn evaluate<'t>(&mut self, current: &'d Node, term: &'t Term) -> Result<Option<&'t Node>>
    where
        'd: 't,
    {
        let (start, steps) = match term {
            Term::Literal(node) => return Ok(Some(node)),
            Term::FromRoot(steps) => (self.root, steps),
            Term::FromCurrent(steps) => (current, steps),
        };
        let (mut last, mut count) = (None, 0_usize);
        self.walk(start, steps, &mut |_, node| {
            (last, count) = (Some(node), count + 1);
            Ok(())
        })?;
        Ok(last.filter(|_| count == 1))
    }

    fn compare(&mut self, left: &Node, operator: Operator, right: &Node) -> Result<bool> {
        let holds = match operator {
            Operator::Equal => return self.equal(left, right, false),
            Operator::Unequal => return self.equal(left, right, false).map(|equal| !equal),
            Operator::Matches => {
                let texts = left.as_str().zip(right.as_str());
                return texts.map_or(Ok(false), |(text, pattern)| self.is_match(text, pattern));
            }
            Operator::AtMost => Ordering::is_le,
            Operator::AtLeast => Ordering::is_ge,
            Operator::Less => Ordering::is_lt,
            Operator::Greater => Ordering::is_gt,
        };
        Ok(self.order(left, right)?.is_some_and(holds))
    }

    /// Only scalars of one type have an order.
    fn order(&mut self, left: &Node, right: &Node) -> Result<Option<Ordering>> {
        Ok(match (left, right) {
            (Node::Null, Node::Null) => Some(Ordering::Equal),
            (Node::Boolean(left), Node::Boolean(right)) => Some(left.cmp(right)),
            (Node::Number(left), Node::Number(right)) => match (left.as_i128(), right.as_i128()) {
                (Some(left), Some(right)) => Some(left.cmp(&right)),
                _ => left.as_f64().partial_cmp(&right.as_f64()),
            },
            (Node::String(left), Node::String(right)) => {
                self.spend(left.len().min(right.len()) / BYTES_PER_UNIT)?;
                Some(left.cmp(right))
            }
            _ => None,
        })
    }

    fn is_match(&mut self, text: &str, pattern: &str) -> Result<bool> {
        self.spend(pattern.len() / BYTES_PER_UNIT)?;
        let index = match self.patterns.iter().position(|known| known.text == pattern) {
            Some(index) => index,
            None => {
                let compiled = self.compile(pattern)?;
                self.patterns.truncate(KEPT_PATTERNS - 1);
                self.patterns.push(compiled);
                self.patterns.len() - 1
            }
        };
        self.spend((text.len() + 1) * self.patterns[index].work_per_byte)?;
        Ok(self.patterns[index].regex.as_ref().is_some_and(|regex| regex.is_match(text)))
    }

    fn compile(&mut self, text: &str) -> Result<Pattern> {
        // Parsing takes memory before any size limit applies.
        for size in PATTERN_SIZES.into_iter().filter(|&size| text.len() <= size) {
            self.spend(text.len() + size / BYTES_PER_UNIT)?;
            let regex = match RegexBuilder::new(text).size_limit(size).build() {
                // The regex crate's error has no kind, so its text has to be read.
                Err(error) if error.to_string().contains("size limit") => continue,
                result => result.ok(),
            };
            return Ok(Pattern {
                text: text.into(),
                regex,
                work_per_byte: size / PATTERN_SIZES[0],
            });
        }
        Err(Error::new("ERR the regular expression is too large"))
    }
}

/// An index, which counts from the end if negative, brought into `0..=len`.
pub(crate) fn offset(index: i64, len: usize) -> usize {
    let distance = index.unsigned_abs() as usize;
    if index < 0 { len.saturating_sub(distance) } else { len.min(distance) }
}
