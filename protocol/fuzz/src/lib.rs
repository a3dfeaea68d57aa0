//! What the fuzz targets require of the decoders, besides that they do not panic: every split of a
//! stream reads the same, and what was read survives being encoded and read again.

mod replies;
mod requests;

pub use replies::check_replies;
pub use requests::check_requests;

/// How many bytes have arrived at each call: all at once, one by one, and in pieces of `size`.
fn arrivals(len: usize, size: u8) -> [Vec<usize>; 3] {
    [len.max(1), 1, usize::from(size) + 2]
        .map(|step| (0..len).step_by(step).skip(1).chain([len]).collect())
}
