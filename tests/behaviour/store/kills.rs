//! SIGKILL, at rest and under load.

use std::io::{BufRead, BufReader, Read, Write};
use std::net::{SocketAddr, TcpStream};

use super::*;

const SIZES_BYTES: [u64; 4] = [200, 9 * KIB, 70 * KIB, 600 * KIB];
const OBJECTS_PER_SIZE: u64 = 60;

#[test]
fn a_kill_loses_nothing_but_the_last_moments() {
    let (small, large) = (objects(0..100, 3000), objects(100..102, MIB));
    let nets = Setup::each_back_end().map(|setup| on_disk(setup).origin(origin));
    nets.iter().for_each(|net| [&large, &small].into_iter().for_each(|objects| objects.store(net)));
    std::thread::sleep(FLUSHED_AFTER);
    for mut net in nets {
        net.kill();
        net.start_again();
        assert_eq!(large.hits(&net) + small.hits(&net), 102);
    }
}

/// Asks for random objects until the server dies, and checks every byte that arrives. Returns the hits.
fn load(address: SocketAddr, mut random: fastrand::Rng) -> u64 {
    let mut hits = 0;
    let mut run = || -> Option<()> {
        let mut input = BufReader::new(TcpStream::connect(address).ok()?);
        loop {
            let (objects, number) =
                (objects(0..0, random.choice(SIZES_BYTES)?), random.u64(..OBJECTS_PER_SIZE));
            let request = format!("GET {} HTTP/1.1\r\nHost: cache.test\r\n\r\n", objects.path(number));
            input.get_mut().write_all(request.as_bytes()).ok()?;
            let mut head = String::new();
            while !head.ends_with("\r\n\r\n") {
                input.read_line(&mut head).ok().filter(|count| *count > 0)?;
            }
            assert!(head.starts_with("HTTP/1.1 200"), "{head}");
            let mut body = Vec::new();
            let ending = input.by_ref().take(objects.size_bytes).read_to_end(&mut body);
            objects.content(number).assert_at(0, &body);
            ending.ok()?;
            hits += u64::from(head.contains("; hit"));
        }
    };
    run();
    hits
}

/// The objects are two and a half times the store, so reclaim runs throughout. `MILLPOND_KILLS` sets the rounds.
#[test]
fn kills_under_load_give_no_wrong_byte_and_undo_no_purge() {
    let rounds = std::env::var("MILLPOND_KILLS").map_or(10, |rounds| rounds.parse().unwrap());
    let mut net = on_disk(Setup::new().shards(3).flags(["--store-size", "16MiB"])).origin(origin);
    let (mut random, mut hits) = (fastrand::Rng::with_seed(1), 0);
    for round in 0..rounds {
        let purged = objects(round..round + 1, 777);
        purged.store(&net);
        let clients = [(); 3].map(|()| {
            let (address, random) = (net.address, random.fork());
            std::thread::spawn(move || load(address, random))
        });
        let requests = net.origin.request_count() + random.usize(20..150);
        eventually("the load has fetched", || net.origin.request_count() >= requests);
        purge(&net, &purged.path(round));
        std::thread::sleep(Duration::from_millis(random.u64(..20)));
        net.kill();
        hits += clients.map(|client| client.join().unwrap()).iter().sum::<u64>();

        net.set_flag("--io", &[["auto", "epoll"][round as usize % 2]]);
        net.start_again();
        assert_eq!(purged.hits(&net), 0, "round {round}");
    }
    println!("{rounds} kills, {hits} hits checked");
    assert!(hits > rounds);
}
