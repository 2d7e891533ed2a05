/** Credentials made with openssl, and clients that use them. */
import { randomBytes } from 'node:crypto';
import { appendFileSync, copyFileSync, mkdirSync, writeFileSync } from 'node:fs';
import { connect } from 'node:net';
import { basename } from 'node:path';
import { readCertificates } from '../../src/nbd/credentials.js';
import { Inbox } from '../../src/nbd/inbox.js';
import { dial } from '../../src/nbd/link.js';
import { connectTls } from '../../src/nbd/tls.js';
import { pack, quietEnvironment, RawClient } from './nbd.js';

const NEW_KEY = ['-newkey', 'ec', '-pkeyopt', 'ec_paramgen_curve:P-256', '-nodes'];

export class Authority {
  constructor(box, name) {
    this.box = box;
    this.path = (file) => box.path(name, file);
  }

  static async create(box, name = 'authority') {
    const authority = new Authority(box, name);
    const { path } = authority;
    mkdirSync(path(''));
    writeFileSync(path('index'), '');
    writeFileSync(path('conf'), `[ca]\ndefault_ca=own\n[own]\ndatabase=${path('index')}\ndefault_md=sha256\n`);
    const files = ['-keyout', path('key.pem'), '-out', path('cert.pem')];
    await box.must('openssl', 'req', '-x509', ...NEW_KEY, ...files, '-subj', `/CN=${basename(name)}`);
    return authority;
  }

  /** Adds one side's files to a directory in QEMU's layout. */
  async issue(directory, side, subject, names = 'DNS:localhost,IP:127.0.0.1') {
    const { box, path } = this;
    mkdirSync(box.path(directory), { recursive: true });
    copyFileSync(path('cert.pem'), box.path(directory, 'ca-cert.pem'));
    const extensions = ['basicConstraints=CA:FALSE', `extendedKeyUsage=${side}Auth`];
    if (side === 'server') extensions.push(`subjectAltName=${names}`);
    await box.must(
      'openssl',
      ...['req', '-x509', ...NEW_KEY, '-CA', path('cert.pem'), '-CAkey', path('key.pem'), '-subj', subject],
      ...['-keyout', `${directory}/${side}-key.pem`, '-out', `${directory}/${side}-cert.pem`],
      ...extensions.flatMap((extension) => ['-addext', extension]),
    );
  }

  /** A directory for each name, with a client's certificate for it. */
  async clients(...names) {
    for (const name of names) await this.issue(name, 'client', `/CN=${name}`);
  }

  /** Writes the revocation list into a directory. */
  async revoke(certificate, directory) {
    const { box, path } = this;
    const ca = ['ca', '-config', path('conf'), '-cert', path('cert.pem'), '-keyfile', path('key.pem')];
    await box.must('openssl', ...ca, '-revoke', certificate);
    await box.must('openssl', ...ca, '-gencrl', '-crldays', '1', '-out', `${directory}/ca-crl.pem`);
  }
}

/** Adds users to `keys.psk` in a directory, and returns their keys. */
export function addKeys(box, directory, ...users) {
  mkdirSync(box.path(directory), { recursive: true });
  return users.map((user) => {
    const key = randomBytes(32).toString('hex');
    appendFileSync(box.path(directory, 'keys.psk'), `${user}:${key}\n`, { mode: 0o600 });
    return key;
  });
}

/** The TCP address that `serve` or `agent` printed. */
export function tcpAddressOf(server) {
  return { host: '127.0.0.1', port: Number(/nbds:\/\/127\.0\.0\.1:(\d+)/.exec(server.stdout)[1]) };
}

export function tlsUri(box, { port }, name, directory) {
  return `nbds://127.0.0.1:${port}/${name}?tls-certificates=${box.path(directory)}`;
}

/** Starts TLS with the client's certificate of a directory. */
export function showing(box, directory) {
  return async (plain) =>
    connectTls(plain, await readCertificates(quietEnvironment.logger, box.path(directory), 'client', false), null);
}

export async function connectAs(box, directory, address, name) {
  const client = await dial(quietEnvironment, connect(address), name, 10_000, showing(box, directory));
  box.defer(() => client.abandon());
  return client;
}

export class RawTlsClient extends RawClient {
  static async greeted(box, address) {
    const client = new RawTlsClient();
    client.plain = client.socket = connect({ ...address, allowHalfOpen: true });
    box.defer(() => client.socket.destroy());
    client.inbox = new Inbox(client.socket);
    await client.inbox.read(18);
    client.socket.write(pack([4, 3]));
    return client;
  }

  async startTls(secure) {
    await this.option(5);
    this.socket = await secure(this.socket);
    this.inbox = new Inbox(this.socket);
    return this;
  }

  async outcome(option, payload) {
    return (await this.option(option, payload)).at(-1).type;
  }
}
