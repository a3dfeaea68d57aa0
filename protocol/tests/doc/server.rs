/// A server in this process for the doc examples, which runs until the first value is dropped.
pub fn start_server() -> (impl Sized, std::path::PathBuf) {
    let directory = tempfile::tempdir().unwrap();
    let path = directory.path().join("socket");
    let args = ["pinion", "--shards", "1", "--save", "", "--port", "0", "--unixsocket", path.to_str().unwrap()];
    let invocation = pinion_server::from_args(args.map(Into::into)).unwrap();
    let pinion_server::Invocation::Serve(config) = invocation else { unreachable!() };
    ((pinion_server::Server::start(config, false).unwrap(), directory), path)
}
