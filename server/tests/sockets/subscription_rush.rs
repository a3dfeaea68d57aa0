//! Subscribing to many channels in a row, during which a shard stops waiting for the others.

use crate::support::*;

#[test]
fn each_channel_of_a_rush_is_heard_from_every_shard_at_once() {
    let server = Server::start(4, "");
    let mut subscriber = server.client();
    let mut publishers = [(); 4].map(|()| server.client());
    for batch in 0..10 {
        let numbers = batch * 100 + 1..=batch * 100 + 100;
        subscriber.pipeline(&Vec::from_iter(numbers.clone().map(|n| format!("SUBSCRIBE news{n}"))));
        for (number, publisher) in numbers.rev().zip((0..publishers.len()).cycle()) {
            publishers[publisher].check(&format!("PUBLISH news{number} hello"), "1");
            subscriber.expect(&format!("['message' 'news{number}' 'hello']"));
        }
    }
}
