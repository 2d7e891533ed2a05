import { DOMParser } from '@xmldom/xmldom';
import { expect } from 'chai';
import { writeFileSync } from 'node:fs';
import { clientLines, formatClientLines } from '../../src/cli/client-lines.js';
import { formatNbdUri } from '../../src/nbd/uri.js';
import { Cluster } from '../support/cluster.js';
import { eachInSandbox, FOREBAY } from '../support/processes.js';
import { addKeys, Authority } from '../support/tls.js';

const ODD = `a,b=c 'd' "e" <&>$(f)`;

describe('the lines for clients', () => {
  let box;
  eachInSandbox((sandbox) => (box = sandbox));

  /** Pastes the arguments into a shell, and has that QEMU run a command on its drive. */
  async function throughQemu(args, command) {
    writeFileSync(box.path('monitor'), `qemu-io virtio0 "${command}"\nquit\n`);
    return box.must('sh', '-c', `exec qemu-system-x86_64 -nodefaults -S -display none -monitor stdio ${args} <monitor`);
  }

  async function shownClients() {
    return JSON.parse(await box.must(FOREBAY, 'disk', 'show', 'vm', '--json')).clients;
  }

  async function wordsOf(line) {
    return (await box.must('sh', '-c', `printf '%s\\0' ${line}`)).split('\0').slice(0, -1);
  }

  function attributesOf(xml, tag) {
    const [element] = new DOMParser().parseFromString(xml, 'text/xml').getElementsByTagName(tag);
    return Object.fromEntries([...element.attributes].map(({ name, value }) => [name, value]));
  }

  it('come from disk show for every address, and QEMU takes them', async () => {
    await box.serve('vm.raw', '--size', '1M', '--listen', `unix:${ODD}`, '--listen', '127.0.0.1:0');
    const { clients, uris, name } = JSON.parse(await box.must(FOREBAY, 'disk', 'show', 'vm', '--json'));
    expect(name).to.equal('vm');
    expect(clients.map(({ uri }) => uri)).to.deep.equal(uris);
    await throughQemu(clients[0].qemu, 'write -P 0x5a 0 4k');
    expect(await throughQemu(clients[1].qemu, 'read -v 0 4')).to.include('5a 5a 5a 5a');

    const text = await box.must(FOREBAY, 'disk', 'show', 'vm');
    for (const client of clients)
      for (const line of Object.values(client).join('\n').split('\n')) expect(text).to.include(line);
  });

  it('keep names and paths as text', async () => {
    const [path, exportName] = [`/run/${ODD}\t\n`, `-${ODD}`];
    const { libvirt, nbdClient } = clientLines(formatNbdUri({ address: { path }, exportName }));
    expect(attributesOf(libvirt, 'source')).to.deep.equal({ protocol: 'nbd', name: exportName });
    expect(attributesOf(libvirt, 'host')).to.deep.equal({ transport: 'unix', socket: path });
    expect(attributesOf(libvirt, 'reconnect')).to.deep.equal({ delay: '86400' });
    expect((await wordsOf(nbdClient)).slice(0, 6)).to.deep.equal([
      'nbd-client',
      '-unix',
      path,
      '/dev/nbd0',
      '-name',
      exportName,
    ]);
  });

  it('give an IPv6 address without its brackets', () => {
    const { qemu, libvirt, nbdClient } = clientLines('nbd://[::1]:7/vm');
    expect(qemu).to.include('server.host=::1,server.port=7,');
    expect(attributesOf(libvirt, 'host')).to.deep.equal({ name: '::1', port: '7' });
    expect(nbdClient).to.include('nbd-client ::1 7 /dev/nbd0 -name vm');
  });

  const filledIn = (line, directory) => line.replace('/PATH/TO/CREDENTIALS', directory).replace('=USER,', '=guest,');

  it('use certificates over TCP, and on a Unix socket once the disk is limited', async () => {
    const authority = await Authority.create(box);
    await authority.issue('server', 'server', '/CN=server');
    await authority.clients('guest');
    const { file } = new Cluster(box, { tls: { certificates: 'server' }, listen: ['unix:nbd.sock', '127.0.0.1:0'] });
    const agent = box.start(FOREBAY, ['agent', '--config', file]);
    await agent.until('it served', () => agent.stdout.includes('Serving'));
    await box.must(FOREBAY, 'disk', 'create', 'vm', '--size', '1M');
    const [plain, tcp] = await shownClients();
    expect(JSON.stringify(plain)).not.to.include('CREDENTIALS');
    await throughQemu(filledIn(tcp.qemu, 'guest'), 'write -P 0x5a 0 4k');
    expect(attributesOf(tcp.libvirt, 'source')).to.deep.equal({ protocol: 'nbd', name: 'vm', tls: 'yes' });
    expect(tcp.nbdClient).to.include('-cacertfile /PATH/TO/CREDENTIALS/ca-cert.pem');

    await box.must(FOREBAY, 'disk', 'set', 'vm', '--allow', 'guest');
    const [unix] = await shownClients();
    expect(await throughQemu(filledIn(unix.qemu, 'guest'), 'read -v 0 4')).to.include('5a 5a 5a 5a');
    expect(attributesOf(unix.libvirt, 'source')).to.include({ tls: 'yes', tlsHostname: 'localhost' });
    expect(unix.nbdClient).to.include('-tlshostname localhost');
  });

  it('give QEMU a pre-shared key, and say that the others take none', async () => {
    addKeys(box, 'keys', 'guest');
    const listen = ['--listen', 'unix:nbd.sock', '--listen', '127.0.0.1:0'];
    await box.serve('vm.raw', '--size', '1M', '--tls-psk', 'keys/keys.psk', '--allow', 'guest', ...listen);
    for (const client of await shownClients()) {
      expect(await throughQemu(filledIn(client.qemu, 'keys'), 'read 0 512')).to.include('read 512/512');
      expect(client).to.include({ libvirt: null, nbdClient: null });
    }
    expect(await box.must(FOREBAY, 'disk', 'show', 'vm')).to.match(/keys\.psk, and USER.*need certificates/s);
  });

  it('say that a wildcard is no address to connect to', () => {
    expect(formatClientLines('nbd://0.0.0.0:7/vm')).to.include('0.0.0.0 stands for a name or address');
  });
});
