import { expect } from 'chai';
import { chmodSync, copyFileSync, cpSync, readFileSync, rmSync, writeFileSync } from 'node:fs';
import { expectRefusal } from '../support/commands.js';
import { FOREBAY, Sandbox } from '../support/processes.js';
import { failureOf } from '../support/seeds.js';
import { addKeys, Authority, connectAs, tcpAddressOf, tlsUri } from '../support/tls.js';
import { parseNbdUri, formatNbdUri } from '../../src/nbd/uri.js';
import { connectTo, dial } from '../../src/nbd/link.js';
import { RemoteDevice } from '../../src/datastore/remote-device.js';
import { quietEnvironment } from '../support/nbd.js';
import { AgentTls } from '../../src/frontend/tls.js';
import { randomBytes } from 'node:crypto';

describe('TLS with real clients and servers', () => {
  let box, authority;
  const serve = (name, ...args) =>
    box.serve(`${name}.raw`, '--size', '4M', '--staging-size', '16M', '--listen', '127.0.0.1:0', ...args);
  const qemuOptions = (credentials, { port }, name) => [
    ...['--object', `${credentials},id=tls,endpoint=client`, '--image-opts'],
    `driver=nbd,host=127.0.0.1,port=${port},export=${name},tls-creds=tls`,
  ];
  const nbdinfo = (...args) => box.run('nbdinfo', ...args);
  const copyOf = (directory, copy) => cpSync(box.path(directory), box.path(copy), { recursive: true });

  before(async () => {
    box = new Sandbox();
    authority = await Authority.create(box);
    await authority.issue('server', 'server', '/CN=server');
    await authority.clients('alice', 'bob');
    await (await Authority.create(box, 'other')).issue('foreign', 'client', '/CN=alice');
    copyOf('foreign', 'outsider');
    copyFileSync(box.path('server/ca-cert.pem'), box.path('outsider/ca-cert.pem'));
    cpSync(box.path('server/ca-cert.pem'), box.path('nobody/ca-cert.pem'));
    addKeys(box, 'keys', 'alice', 'bob');
    addKeys(box, 'wrong', 'alice', 'carol');
    writeFileSync(box.path('data'), randomBytes(4 * 2 ** 20));
  });
  after(() => box.close());

  it('serves QEMU and libnbd with certificates, and nobody without a good one', async () => {
    const server = await serve('x509', '--tls-certificates', 'server', '--listen', 'unix:x509.sock');
    const address = tcpAddressOf(server);
    const qemu = qemuOptions('tls-creds-x509,dir=alice', address, 'x509');
    await box.must('nbdcopy', 'data', tlsUri(box, address, 'x509', 'bob'));
    await box.must('qemu-img', 'convert', ...qemu, 'copy');
    expect(readFileSync(box.path('copy')).equals(readFileSync(box.path('data')))).to.equal(true);
    await box.must('qemu-io', '-c', 'write -P 7 0 3M', ...qemu);
    await box.qemuIo(box.uri('x509.sock'), 'read -P 7 0 3M');

    const plain = `nbd://127.0.0.1:${address.port}/x509`;
    expect((await nbdinfo(plain)).status).to.equal(1);
    expect((await box.run('qemu-img', 'info', plain)).stderr).to.match(/requires TLS/);
    for (const directory of ['nobody', 'outsider'])
      expect((await failureOf(connectAs(box, directory, address, 'x509'))).message).to.match(/refused the cert/);
    await server.until('it said why', () => server.stderr.includes('a TLS handshake failed'));
    expect((await server.stop()).status).to.equal(0);
  });

  it('serves QEMU and libnbd with pre-shared keys, and only the users that are allowed', async () => {
    const server = await serve('psk', '--tls-psk', 'keys/keys.psk', '--allow', 'alice', '--listen', 'unix:psk.sock');
    const address = tcpAddressOf(server);
    const uri = (user, keys = 'keys') => `nbds://${user}@127.0.0.1:${address.port}/?tls-psk-file=${keys}/keys.psk`;
    const qemu = (more = '') => qemuOptions(`tls-creds-psk,dir=keys,username=alice${more}`, address, 'psk');
    await box.must('qemu-io', '-c', 'write -P 7 0 1M', ...qemu());
    await box.must('qemu-io', '-c', 'read -P 7 0 1M', ...qemu(',priority=NORMAL:-VERS-TLS1.3'));
    await box.must('nbdinfo', 'nbds+unix://alice@/?socket=psk.sock&tls-psk-file=keys/keys.psk');
    expect((await nbdinfo('--list', uri('alice'))).stdout).to.include('export="psk"');
    expect((await nbdinfo('--list', uri('bob'))).stdout).not.to.include('export=');
    for (const refused of [uri('bob'), uri('alice', 'wrong'), uri('carol', 'wrong'), box.uri('psk.sock')])
      expect((await nbdinfo('--size', refused)).status, refused).to.equal(1);
    const { allow, uris } = await box.diskStatus();
    expect(allow).to.deep.equal(['alice']);
    expect(uris.map((it) => it.split(':')[0])).to.deep.equal(['nbds', 'nbds+unix']);
    await server.stop();
  });

  it('takes new credentials at SIGHUP, keeps the old ones if those are bad, and leaves open connections', async () => {
    copyOf('server', 'renewed');
    const server = await serve('reload', '--tls-certificates', 'renewed');
    const connect = (name) => connectAs(box, name, tcpAddressOf(server), 'reload');
    const reload = (expected) => {
      server.process.kill('SIGHUP');
      return server.until('it answered', () => expected.test(server.stderr));
    };
    const open = await connect('bob');
    await authority.revoke('bob/client-cert.pem', 'renewed');
    await reload(/reloaded the TLS/);
    await failureOf(connect('bob'));
    await server.until('it said why', () => server.stderr.includes('CERT_REVOKED'));
    writeFileSync(box.path('renewed/server-key.pem'), 'half a file');
    await reload(/old ones stay.*server-key.pem is not a private key/);
    await connect('alice');
    await failureOf(connect('bob'));
    await open.send({ command: 0, offset: 0, length: 1 });
    await server.stop();
  });

  it("forwards only to a certificate that names the agent's address, or tls.hostname", async () => {
    await authority.issue('fleet', 'server', '/CN=fleet', 'DNS:fleet.example');
    await authority.clients('fleet');
    const server = await serve('fleet', '--tls-certificates', 'fleet');
    const address = tcpAddressOf(server);
    const forward = async (hostname) => {
      const tls = await AgentTls.load(quietEnvironment.logger, { certificates: box.path('fleet'), hostname }, true);
      (await dial(quietEnvironment, connectTo(address), 'fleet', 10_000, tls.towards(address))).disconnect();
    };
    expect((await failureOf(forward())).message).to.match(/does not match/);
    await forward('fleet.example');
    await server.stop();
  });

  it('refuses bad credentials with the cause, and warns of a key that others can read', async () => {
    const warnings = [];
    const load = (settings, forwards) => AgentTls.load({ warn: (_, text) => warnings.push(text) }, settings, forwards);
    const put = (file, text) => writeFileSync(box.path('bad', file), text);
    const take = (file, from) => put(file, readFileSync(box.path(from)));
    for (const [spoil, pattern, forwards] of [
      [() => rmSync(box.path('bad/ca-cert.pem')), /ca-cert.pem: it does not exist. Put/],
      [() => put('server-cert.pem', ''), /server-cert.pem is not a certificate/],
      [() => put('ca-crl.pem', 'text'), /ca-crl.pem is not a revocation list/],
      [() => take('server-key.pem', 'alice/client-key.pem'), /is not the key of/],
      [() => take('ca-cert.pem', 'foreign/ca-cert.pem'), /server-cert.pem would not be accepted/],
      [() => authority.revoke('bad/server-cert.pem', 'bad'), /would not be accepted \(certificate revoked/],
      [() => {}, /client-cert.pem: it does not exist/, true],
      [() => copyOf('outsider', 'bad'), /client-cert.pem would not be accepted/, true],
      [() => authority.issue('bad', 'client', '/CN=a/CN=b'), /has no identity/, true],
    ]) {
      rmSync(box.path('bad'), { recursive: true, force: true });
      await authority.issue('bad', 'server', '/CN=server');
      await spoil();
      expect((await failureOf(load({ certificates: box.path('bad') }, forwards))).message).to.match(pattern);
    }
    const [psk, line] = [box.path('bad/keys.psk'), `a:${'ab'.repeat(16)}\r\n`];
    writeFileSync(psk, '', { mode: 0o600 });
    for (const [text, pattern] of [
      ['\n', /has no keys/],
      [`${line}b:abcd`, /line 2: this is not a key/],
      [line + line, /line 2: its user has a key already/],
      [line, /no key for the user forebay/],
    ]) {
      put('keys.psk', text);
      expect((await failureOf(load({ psk }, true))).message).to.match(pattern);
    }
    expect(warnings).to.deep.equal([]);
    chmodSync(psk, 0o644);
    await load({ psk }, false);
    expect(warnings.join()).to.match(/other users can read a key; run: chmod 600/);

    const serving = ['serve', 'never.raw', '--size', '1M'];
    await expectRefusal(box, 2, /missing\/ca-cert.pem/, ...serving, '--tls-certificates', 'missing');
    await expectRefusal(box, 2, /nobody could connect/, ...serving, '--allow', 'alice');
  });

  describe('as a client', () => {
    const uri = (socket, query, user = '') => `nbds+unix://${user}/?socket=${box.path(socket)}&${query}`;
    const certificates = (directory) => `tls-certificates=${box.path(directory)}`;
    const keys = (directory) => `tls-psk-file=${box.path(directory, 'keys.psk')}`;
    const open = (text) => RemoteDevice.open(quietEnvironment, parseNbdUri(text), 10_000);
    const refusal = async (...parts) => (await failureOf(open(uri(...parts)))).message;

    it('destages to nbdkit with certificates, and verifies its authority and name', async () => {
      const tls = ['--tls=require', '--tls-verify-peer', `--tls-certificates=${box.path('server')}`];
      await box.nbdkit('kit.sock', ...tls, 'memory', '4M');
      const image = uri('kit.sock', certificates('alice'));
      const server = await box.serve(image, '--staging', 'pool', '--staging-size', '16M');
      await box.must('nbdcopy', 'data', box.uri());
      await box.must(FOREBAY, 'drain');
      await server.stop();
      const device = await open(image);
      expect((await device.read(0, device.sizeBytes)).equals(readFileSync(box.path('data')))).to.equal(true);
      await device.close();

      expect(await refusal('kit.sock', certificates('foreign'))).to.match(/TLS failed: .*certificate/);
      expect(await refusal('kit.sock', `${certificates('alice')}&tls-hostname=elsewhere`)).to.match(/does not match/);
      expect(await refusal('kit.sock', keys('keys'), 'alice@')).to.match(/TLS failed/);
      expect(await refusal('kit.sock', '')).to.match(/needs credentials/);
    });

    it('uses qemu-nbd with a pre-shared key, also after it has restarted', async () => {
      const tls = ['--object', `tls-creds-psk,id=tls,endpoint=server,dir=${box.path('keys')}`, '--tls-creds', 'tls'];
      const start = () => box.listening('q.sock', 'qemu-nbd', ...tls, '-tf', 'raw', '-k', box.path('q.sock'), 'data');
      const first = await start();
      expect(await refusal('q.sock', keys('wrong'), 'alice@')).to.match(/TLS failed/);
      const device = await open(uri('q.sock', keys('keys'), 'alice@'));
      await device.write(0, Buffer.from('kept'));
      await device.flush();
      await first.kill();
      await start();
      expect(String(await device.read(0, 4))).to.equal('kept');
      await device.close();
    });

    it('takes no certificate in place of a key, even one that the system trusts', async () => {
      await box.nbdkit('certified.sock', '--tls=require', `--tls-certificates=${box.path('server')}`, 'memory', '1M');
      const image = uri('certified.sock', keys('keys'), 'alice@');
      const env = { ...box.env, NODE_EXTRA_CA_CERTS: box.path('server/ca-cert.pem') };
      const server = box.start(FOREBAY, ['serve', image, '--staging', 'unused'], { env });
      await server.until('it refused', () => server.stderr.includes('the server has no key'));
    });

    it('never goes on without TLS', async () => {
      await box.nbdkit('plain.sock', '--tls=off', 'memory', '1M');
      expect(await refusal('plain.sock', certificates('alice'))).to.match(/does not offer TLS/);
      expect(() => parseNbdUri('nbd://host/?tls-psk-file=keys')).to.throw(/must start with nbds/);
      expect(() => parseNbdUri('nbds://host/?tls-verify-peer=false')).to.throw(/always verified/);
    });

    it('reads back the URIs that it stores', () => {
      for (const text of [
        'nbds://[::1]:1/vm?tls-certificates=/a%20b&tls-hostname=store',
        'nbds+unix://a%40b@/vm?socket=/s&tls-psk-file=/keys.psk',
      ])
        expect(formatNbdUri(parseNbdUri(text))).to.equal(text);
    });
  });
});
