//! TLS, with rustls as the client.

use std::io::{self, Read, Write};
use std::net::{Ipv4Addr, TcpStream};
use std::sync::Arc;

use rustls::pki_types::pem::PemObject;
use rustls::pki_types::{CertificateDer, PrivateKeyDer};
use rustls::{CipherSuite, ClientConfig, ClientConnection, HandshakeKind, ProtocolVersion};

use crate::support::*;

type Stream = rustls::StreamOwned<ClientConnection, TcpStream>;

const MB: usize = 1 << 20;

fn client(trusted: &Certificates, identity: Option<&Certificates>) -> Arc<ClientConfig> {
    let mut roots = rustls::RootCertStore::empty();
    roots.add(CertificateDer::from_pem_file(trusted.path("ca.crt")).unwrap()).unwrap();
    #[expect(deprecated, reason = "it is the server's provider too")]
    let provider = rustls::crypto::ring::default_provider().into();
    let builder = ClientConfig::builder_with_provider(provider)
        .with_safe_default_protocol_versions()
        .unwrap()
        .with_root_certificates(roots);
    let Some(own) = identity else { return builder.with_no_client_auth().into() };
    let chain = vec![CertificateDer::from_pem_file(own.path("client.crt")).unwrap()];
    let key = PrivateKeyDer::from_pem_file(own.path("client.key")).unwrap();
    builder.with_client_auth_cert(chain, key).unwrap().into()
}

fn connect(port: u16, config: &Arc<ClientConfig>) -> Stream {
    let socket = TcpStream::connect((Ipv4Addr::LOCALHOST, port)).unwrap();
    socket.set_read_timeout(Some(DEADLINE)).unwrap();
    socket.set_write_timeout(Some(DEADLINE)).unwrap();
    let name = "localhost".try_into().unwrap();
    Stream::new(ClientConnection::new(config.clone(), name).unwrap(), socket)
}

fn exchange(stream: &mut Stream, request: &[u8], expected: &[u8]) -> io::Result<()> {
    stream.write_all(request)?;
    let mut reply = vec![0; expected.len()];
    stream.read_exact(&mut reply)?;
    assert!(reply == expected, "{}", reply[..reply.len().min(80)].escape_ascii());
    Ok(())
}

fn ping(mut stream: Stream) -> io::Result<Stream> {
    exchange(&mut stream, b"PING\r\n", b"+PONG\r\n").map(|()| stream)
}

#[test]
fn large_values_and_pipelines_arrive_whole_and_end_with_close_notify() {
    let files = Certificates::issue();
    let value = Vec::from_iter((0..3 * MB).map(|index| (index % 251) as u8));
    let bulk = [format!("${}\r\n", value.len()).as_bytes(), &value, b"\r\n"].concat();
    for shards in [1, 7] {
        let (_server, port) = files.serve(shards, "");
        let config = client(&files, Some(&files));
        let (mut quitter, mut closer) = (connect(port, &config), connect(port, &config));
        let set = encode(Resp2, 0, &[b"SET", &b"a"[..], &value]);
        exchange(&mut quitter, &set, b"+OK\r\n").unwrap();
        exchange(&mut closer, &b"GET a\r\n".repeat(20), &bulk.repeat(20)).unwrap();
        exchange(&mut closer, &b"PING\r\n".repeat(50_000), &b"+PONG\r\n".repeat(50_000)).unwrap();
        quitter.write_all(b"QUIT\r\n").unwrap();
        closer.write_all(b"SET b 1\r\n").unwrap();
        closer.conn.send_close_notify();
        for stream in [quitter, closer] {
            // Without close_notify this is an error.
            assert_eq!(io::read_to_string(stream).unwrap(), "+OK\r\n");
        }
    }
}

#[test]
fn client_certificates_are_checked_as_configured() {
    let (files, strangers) = (Certificates::issue(), Certificates::issue());
    let directory = format!("--tls-ca-cert-file '' --tls-ca-cert-dir {}", files.path(""));
    for (flags, admitted) in [
        ("", [true, false, false]),
        (&directory, [true, false, false]),
        ("--tls-auth-clients optional", [true, true, false]),
        ("--tls-auth-clients no", [true, true, true]),
    ] {
        let (_server, port) = files.serve(1, flags);
        let admits = |identity| ping(connect(port, &client(&files, identity))).is_ok();
        assert_eq!([Some(&files), None, Some(&strangers)].map(admits), admitted, "{flags}");
    }
}

#[test]
fn versions_ciphers_and_resumption_follow_the_settings() {
    let files = Certificates::issue();
    let (server, port) = files.serve(1, "");
    let config = client(&files, Some(&files));
    let after = |change: &str| {
        server.client().check(&format!("CONFIG SET {change}"), "OK");
        ping(connect(port, &config)).unwrap();
        ping(connect(port, &config)).unwrap().conn
    };
    let suite = |change| after(change).negotiated_cipher_suite().unwrap().suite();
    let two = "tls-ciphersuites TLS_CHACHA20_POLY1305_SHA256:TLS_AES_128_GCM_SHA256";
    assert_eq!(suite(two), CipherSuite::TLS13_AES_128_GCM_SHA256);
    assert_eq!(suite("tls-prefer-server-ciphers yes"), CipherSuite::TLS13_CHACHA20_POLY1305_SHA256);
    assert_eq!(after("tls-session-caching yes").handshake_kind(), Some(HandshakeKind::Resumed));
    assert_eq!(after("tls-session-caching no").handshake_kind(), Some(HandshakeKind::Full));
    assert_eq!(after("tls-protocols TLSv1.2").protocol_version(), Some(ProtocolVersion::TLSv1_2));
}

#[test]
fn certificates_reload_where_that_is_allowed() {
    let (old, new) = (Certificates::issue(), Certificates::issue());
    let change = format!("CONFIG SET {}", new.flags().replace("--", ""));
    let failed = "ERR CONFIG SET failed (possibly related to argument 'tls-cert-file') -";
    old.serve(1, "").0.client().check(&change, &format!("{failed} can't set protected config"));

    let (server, port) = old.serve(7, "--enable-protected-configs local");
    let [old_client, new_client] = [&old, &new].map(|files| client(files, Some(files)));
    server.client().check(
        &format!("CONFIG SET tls-cert-file {}", new.path("server.crt")),
        &format!("{failed} Unable to update TLS configuration. Check server logs."),
    );
    let established = ping(connect(port, &old_client)).unwrap();
    server.client().check(&change, "OK");
    ping(established).unwrap();
    ping(connect(port, &new_client)).unwrap();
    assert!(ping(connect(port, &old_client)).is_err());
}

#[test]
fn a_tls_port_alone_is_enough() {
    let (files, port) = (Certificates::issue(), free_port());
    let flags = format!("--port 0 --shards 1 --tls-port {port} {}", files.flags());
    let process = Process::spawn(pinion(&flags));
    eventually("it is ready", || process.output().contains("ready to accept"));
    ping(connect(port, &client(&files, Some(&files)))).unwrap();
}

#[test]
fn a_bad_file_is_named_in_one_line() {
    let files = Certificates::issue();
    for (setting, file, problem) in [
        ("tls-cert-file", "absent", "No such file"),
        ("tls-cert-file", "server.key", "no PEM certificate"),
        ("tls-key-file", "server.crt", "no unencrypted PEM private key"),
        ("tls-key-file", "client.key", "not the key of the first certificate"),
        ("tls-ca-cert-file", "", "not a regular file"),
    ] {
        for mode in ["", "--check-config"] {
            let (port, good, bad) = (free_port(), files.flags(), files.path(file));
            let flags = format!("--port 0 --tls-port {port} {good} --{setting} {bad} {mode}");
            let mut process = Process::spawn(pinion(&flags));
            assert_eq!(process.wait().code(), Some(1));
            let output = process.output();
            assert!(output.contains(&format!("{setting} '{bad}'")) && output.contains(problem));
            assert_eq!(output.lines().count(), 1);
        }
    }
}

#[test]
fn plain_text_and_an_unfinished_handshake_are_dropped() {
    let files = Certificates::issue();
    let (_server, port) = files.serve(1, "");
    let established = ping(connect(port, &client(&files, Some(&files)))).unwrap();
    let clients = [&b"PING\r\n"[..], b"", b"\x16\x03\x01\x01"].map(|bytes| {
        let mut raw = Client::new(TcpStream::connect((Ipv4Addr::LOCALHOST, port)).unwrap(), Resp2);
        raw.write(bytes);
        raw
    });
    for mut raw in clients {
        const ALERT: u8 = 0x15;
        assert_eq!(raw.read_to_end().first(), Some(&ALERT));
    }
    ping(established).unwrap();
}

#[test]
fn a_client_that_does_not_read_meets_the_buffer_limits() {
    let files = Certificates::issue();
    for (setting, value, requests) in [
        ("client-output-buffer-limit", "normal 0 4mb 1", 60),
        ("client-query-buffer-limit", "2mb", MB),
    ] {
        let (server, port) = files.serve(1, &format!("--{setting} {value}"));
        server.client().check(&format!("SETRANGE a {} v", MB - 1), &MB.to_string());
        let mut idler = connect(port, &client(&files, Some(&files)));
        // The server may close the connection before all is written.
        let _ = idler.write_all(&b"GET a\r\n".repeat(requests));
        eventually("it is closed", || server.output().contains(setting));
        server.client().await_info("connected_clients:1");
        assert!(server.status("status", "VmHWM").parse::<usize>().unwrap() << 10 < 200 * MB);
    }
}
