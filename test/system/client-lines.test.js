import { DOMParser } from '@xmldom/xmldom';
import { expect } from 'chai';
import { existsSync, mkdirSync, writeFileSync } from 'node:fs';
import { clientLines } from '../../dist/cli/client-lines.js';
import { formatNbdUri } from '../../dist/nbd/uri.js';
import { freePort } from '../support/cluster.js';
import { eachInSandbox, FOREBAY } from '../support/processes.js';

const ODD = `a,b=c 'd' "e" <&>$(f)`;

describe('the lines for clients', () => {
  let box;
  eachInSandbox((sandbox) => (box = sandbox));

  /** Pastes the arguments into a shell, and has that QEMU run a command on its drive. */
  async function throughQemu(args, command) {
    writeFileSync(box.path('monitor'), `qemu-io virtio0 "${command}"\nquit\n`);
    return box.must('sh', '-c', `exec qemu-system-x86_64 -nodefaults -S -display none -monitor stdio ${args} <monitor`);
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
    expect(attributesOf(libvirt, 'reconnect')).to.deep.equal({ delay: '60' });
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

  it('use TLS for nbds, once the placeholder is filled in', async () => {
    mkdirSync(box.path('keys'));
    await box.must(
      'sh',
      '-c',
      `cd keys && make="openssl req -x509 -newkey ec -pkeyopt ec_paramgen_curve:P-256 -nodes" &&
      $make -subj /CN=ca -keyout ca-key.pem -out ca-cert.pem &&
      $make -subj /CN=server -keyout server-key.pem -out server-cert.pem -CA ca-cert.pem -CAkey ca-key.pem \
        -addext subjectAltName=IP:127.0.0.1 -addext basicConstraints=CA:FALSE`,
    );
    const port = await freePort();
    const flags = ['--foreground', '-i', '127.0.0.1', '-p', String(port), '--tls=require', '--tls-certificates=keys'];
    const server = box.start('nbdkit', [...flags, '--pidfile', 'ready', 'memory', '1M']);
    await server.until('it listened', () => existsSync(box.path('ready')));

    const { qemu, libvirt, nbdClient } = clientLines(`nbds://127.0.0.1:${port}/vm`);
    expect(await throughQemu(qemu.replace('/PATH/TO/CREDENTIALS', 'keys'), 'read 0 512')).to.include('read 512/512');
    expect(attributesOf(libvirt, 'source').tls).to.equal('yes');
    expect(nbdClient).to.include('-cacertfile /PATH/TO/CREDENTIALS/ca-cert.pem');
  });
});
