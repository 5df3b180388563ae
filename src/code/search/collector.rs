use crate::code::bits::Word;

/// Receives the words of a search. A word may arrive more than once.
pub trait Collector {
    /// Words of this weight or more are of no interest. It must never rise.
    fn ceiling(&self) -> usize;
    fn collect(&mut self, word: Word);
}
