import { expect } from 'chai';
import { existsSync, readdirSync, readFileSync, rmSync, writeFileSync } from 'node:fs';
import { hostname } from 'node:os';
import { isListening } from '../../src/io/listen.js';
import { MiB } from '../../src/util/units.js';
import { expectRefusal, leaveStaged, onTerminal } from '../support/commands.js';
import { eachInSandbox, FOREBAY, SHORT_IO_TIMEOUT, waitFor } from '../support/processes.js';

describe('the command line', () => {
  let box;
  eachInSandbox((sandbox) => (box = sandbox));

  const expectFailure = (...args) => expectRefusal(box, ...args);
  const json = async (...args) => JSON.parse((await box.forebay(...args, '--json')).stdout);

  it('refuses wrong usage with status 2 and the fix, and creates nothing', async () => {
    const serve = ['serve', 'vm.raw', '--size', '1M'];
    await expectFailure(2, /does not exist.*--size/, 'serve', 'vm.raw');
    await expectFailure(2, /--size.*not a size/, 'serve', 'vm.raw', '--size', 'big');
    await expectFailure(2, /does not exist. Create or mount/, 'serve', 'nowhere/vm.raw', '--size', '1M');
    await expectFailure(2, /neither a file nor a block device/, 'serve', '.');
    await expectFailure(2, /needs --staging/, 'serve', box.uri());
    await expectFailure(2, /from 1 MiB to 4 TiB/, ...serve, '--staging-size', '4k');
    await expectFailure(2, /with a unit/, ...serve, '--window', '15');
    await expectFailure(2, /fifo, coalesce/, ...serve, '--order', 'lifo');
    await expectFailure(2, /--insecure/, ...serve, '--listen', '0.0.0.0:0');
    await expectFailure(2, /Unix socket/, ...serve, '--admin', '127.0.0.1:1');
    await expectFailure(2, /Did you mean --staging\?/, ...serve, '--stagign', 'ssd');
    await expectFailure(2, /does not exist/, 'log', 'verify', 'vm.raw');
    await expectFailure(1, /no agent/, 'status');
    await expectFailure(1, /no answer from an agent/, 'drain', '--admin', 'unix:none.sock');
    expect(readdirSync(box.directory)).to.deep.equal(['run']);
  });

  it('leads from wrong usage to the help that has an example', async () => {
    await expectFailure(2, /See: forebay disk create --help/, 'disk', 'create');
    await expectFailure(2, /Options go after the command/, '--admin', 'unix:a.sock', 'status');
    await expectFailure(2, /Write it like vm1@monday/, 'snapshot', 'remove', 'vm1');
    await expectFailure(2, /a comma between/, 'disk', 'create', 'vm', '--size', '1M', '--datastore', 'a,');
    expect(await box.must(FOREBAY, 'help', 'disk', 'create')).to.match(/^Usage: forebay disk create/);
  });

  it('finds a shipped scenario by its name, unless a file has that name', async () => {
    await expectFailure(2, /scenarios.outages.yaml, .*add hosts/, 'simulate', 'outages', '--hosts', '1');
    writeFileSync(box.path('outages'), 'own: 1');
    await expectFailure(2, /own: unknown key/, 'simulate', 'outages');
  });

  it('prints lines that work when pasted, whatever the names, and finds every agent by default', async () => {
    const name = `it's a $(disk), "1"`;
    const server = box.start(FOREBAY, ['serve', `${name}.raw`, '--size', '1M']);
    await server.until('it served', () => server.stdout.includes('qemu-system'));
    const line = (command) => server.stdout.split('\n').find((it) => it.trim().startsWith(command));
    expect(await box.must('sh', '-c', line('qemu-io'))).to.match(/read 64\/64 bytes/);
    expect(
      await box.must('sh', '-c', `echo 'info block\nquit' | ${line('qemu-system')} -S -display none -monitor stdio`),
    ).to.match(/virtio0/);
    await box.serve('second.raw', '--size', '1M');
    expect((await json('drain')).disks.map((disk) => disk.name)).to.have.members([name, 'second']);
    expect(await box.must(FOREBAY, 'coordinator', 'status')).to.match(/^There is no cluster/);
    await expectFailure(1, /no disk named third/, 'drain', 'third');
  });

  it('gives two disks of one name different sockets, and each the same one every time', async () => {
    await box.must('mkdir', 'a', 'b');
    const socketOf = async (image) => {
      const server = box.start(FOREBAY, ['serve', image, '--size', '1M']);
      await server.until('it served', () => server.stdout.includes('qemu-system'));
      return /socket=(\S+)/.exec((await server.kill()).stdout)[1];
    };
    expect(await socketOf('a/vm.raw'))
      .to.equal(await socketOf('a/vm.raw'))
      .and.not.equal(await socketOf('b/vm.raw'));
  });

  it('closes admin connections that end without a request', async () => {
    const server = await box.serve('vm.raw', '--size', '1M', '--admin', 'unix:admin.sock');
    const sockets = async () =>
      (await box.run('ls', '-l', `/proc/${server.process.pid}/fd`)).stdout.match(/socket:/g).length;
    const before = await sockets();
    for (let i = 0; i < 50; i++) await isListening(box.path('admin.sock'));
    await box.must(FOREBAY, 'status', '--admin', 'unix:admin.sock');
    await waitFor('the descriptors to be closed', async () => (await sockets()) <= before);
  });

  it('reports status, and drains on request', async () => {
    const server = await box.serve('vm.raw', '--size', '8M', '--admin', 'unix:admin.sock', '--window', '1h');
    await box.qemuIo(box.uri(), 'write -P 1 0 3600k');
    box.env.FOREBAY_ADMIN = 'unix:admin.sock';
    const host = hostname();
    const status = await json('status');
    expect(status).to.deep.include({ host, coordinator: host, hosts: [{ id: host }] });
    expect(status.datastores[0].hosts[0]).to.include({ id: host, averageBytesPerSecond: 1024 });
    expect(status.disks[0]).to.include({
      name: 'vm',
      owner: host,
      sizeBytes: 8 * MiB,
      dirtyBytes: 3600 * 1024,
      datastore: status.datastores[0].name,
    });
    expect((await box.forebay('status')).stdout).to.match(/^vm +8 MiB +3.5 MiB/m);
    expect(await json('log', 'verify', 'vm.raw')).to.deep.include({ damage: [] });
    expect((await box.forebay('drain', 'vm')).stdout).to.equal('vm: drained 3.5 MiB\n');
    expect(readFileSync(box.path('vm.raw'))[3600 * 1024 - 1]).to.equal(1);
    const logged = server.stderr
      .trim()
      .split('\n')
      .map((it) => JSON.parse(it).msg);
    expect(logged.join()).to.match(/same device as the image.*serving/);
  });

  it('shows readable logs and a progress bar on a terminal, and drains at Ctrl-C', async () => {
    const server = box.start(...onTerminal('serve', 'vm.raw', '--size', '8M', '--listen', 'unix:nbd.sock'));
    await server.until('it served', () => server.stdout.includes('Serving'));
    await box.qemuIo(box.uri(), 'write -P 1 0 4M');
    server.process.stdin.write('\x03');
    const { status, stdout } = await server.ended;
    expect(status).to.equal(0);
    expect(stdout)
      .to.match(/INFO.*draining vm █+ 100%.*the image is complete/s)
      .and.not.match(/"level"/);
    await box.qemuIo('vm.raw', 'read -P 1 0 4M');
  });

  it('leaves at the second signal and says what is still staged', async () => {
    await box.must('truncate', '-s', '8M', 'vm.raw');
    await box.nbdkit('slow.sock', '--filter=delay', 'file', 'vm.raw', 'wdelay=600');
    const server = await box.serve(box.uri('slow.sock'), '--staging', 'ssd', '--io-timeout', '10m');
    await box.qemuIo(box.uri(), 'write -P 1 0 1M');
    server.process.kill('SIGTERM');
    await server.until('it drained', () => server.stderr.includes('draining'));
    const { status, stderr } = await server.stop('SIGINT');
    expect(status).to.equal(1);
    expect(stderr).to.match(/1 MiB is still staged.*forebay recover/s);
    await box.nbdkit('fast.sock', 'file', 'vm.raw');
    await expectFailure(
      1,
      /holds staged writes for.*--image-moved/s,
      'recover',
      box.uri('fast.sock'),
      '--staging',
      'ssd',
    );
    await box.must(FOREBAY, 'recover', box.uri('fast.sock'), '--staging', 'ssd', '--image-moved');
    await box.qemuIo('vm.raw', 'read -P 1 0 1M');
  });

  it('serves with no terminal, closed standard input and nobody reading its output', async () => {
    const server = box.start('setsid', [
      'sh',
      '-c',
      'exec "$@" <&-',
      'sh',
      FOREBAY,
      'serve',
      'vm.raw',
      '--size',
      '1M',
      '--listen',
      'unix:nbd.sock',
    ]);
    server.process.stdout.destroy();
    server.process.stderr.destroy();
    await waitFor('the socket', () => isListening(box.path('nbd.sock')));
    await box.qemuIo(box.uri(), 'write -P 1 0 4k');
    expect((await server.stop()).status).to.equal(0);
    await box.qemuIo('vm.raw', 'read -P 1 0 4k');
  });

  it('recovers an image in the order that is asked for, and refuses an order where it would have no effect', async () => {
    await box.nbdkit('slow.sock', '--filter=log', 'memory', '1M', 'logfile=calls.log');
    const image = [box.uri('slow.sock'), '--staging', 'pool'];
    const server = await box.serve(...image, '--window', '7d');
    const offsets = Array.from({ length: 12 }, (_, at) => at * 65_536);
    await box.qemuIo(box.uri(), ...offsets.flatMap((offset) => [`write -P 1 ${offset} 4k`, 'flush']));
    await server.kill();
    for (const other of [['--salvage'], ['--discard-staged'], ['--config', 'forebay.yaml']])
      await expectFailure(2, /cannot be used with/, 'recover', 'vm.raw', '--order', 'coalesce', ...other);
    await box.must(FOREBAY, 'recover', ...image, '--order', 'coalesce');
    const writes = readFileSync(box.path('calls.log'), 'utf8').matchAll(/ Write id=\d+ offset=(\w+)/g);
    expect([...writes].map(([, offset]) => Number(offset))).to.have.members(offsets);
    expect(readFileSync(box.path('calls.log'), 'utf8').match(/ Flush id/g)).to.have.length(1);
  });

  it('dumps a log, says where it is damaged, and salvages the rest', async () => {
    await leaveStaged(box, 'vm.raw', '--size', '1M');
    const { records } = await json('log', 'dump', 'vm.raw');
    expect(records.map((record) => record.entries)).to.deep.equal(
      [0, 8192, 16_384].map((offset) => [{ kind: 'write', offset, length: 4096 }]),
    );
    expect((await box.forebay('log', 'dump', 'vm.raw')).stdout).to.match(/^record 2 .*\n {2}write bytes 8192-12287$/m);
    const segment = readFileSync(records[1].path);
    segment[records[1].position + 5000] ^= 1;
    writeFileSync(records[1].path, segment);

    expect((await expectFailure(1, /--salvage/, 'log', 'verify', 'vm.raw')).stdout).to.match(
      /record 2 for bytes 8192-12287/,
    );
    await expectFailure(
      1,
      /bytes 8192-12287 fails its checksum.*--salvage/s,
      'recover',
      'vm.raw',
      '--io-timeout',
      SHORT_IO_TIMEOUT,
    );
    const salvaged = await json('recover', 'vm.raw', '--salvage', '--yes');
    expect(salvaged.damage.map(({ offset, length }) => [offset, length])).to.deep.equal([[8192, 4096]]);
    await box.qemuIo('vm.raw', 'read -P 0xa1 0 4k', 'read -P 0 8k 4k', 'read -P 0xa3 16k 4k');
    expect((await box.forebay('recover', 'vm.raw')).stdout).to.match(/Nothing is staged/);
  });

  for (const format of ['qcow2', 'vmdk']) {
    it(`refuses a ${format} file with a qemu-nbd line that makes it usable`, async () => {
      await box.must('qemu-img', 'create', '-f', format, 'vm.img', '8M');
      const { stderr } = await expectFailure(1, new RegExp(`is a ${format} image`), 'serve', 'vm.img');
      expect(existsSync(box.path('vm.img.forebay'))).to.equal(false);
      const [translator, serve] = stderr.match(/^ {2}.*/gm).map((line) => line.trim().split(' '));
      const pidFile = box.path('qemu-nbd.pid');
      await box.start('sh', ['-c', `${translator.join(' ')} --pid-file=${pidFile}`], { stdio: 'ignore' }).ended;
      box.defer(() => process.kill(Number(readFileSync(pidFile, 'utf8'))));
      const server = await box.serve(serve[2].replaceAll("'", ''), '--staging', 'ssd');
      await box.qemuIo(box.uri(), 'write -P 5 1M 4k');
      expect((await server.stop()).status).to.equal(0);
      await box.must('qemu-io', '-r', '-U', '-f', format, '-c', 'read -P 5 1M 4k', 'vm.img');
    });
  }

  it('goes on serving a raw disk whose guest wrote a qcow2 header', async () => {
    writeFileSync(box.path('header'), Buffer.from('QFI\xfb', 'latin1'));
    const server = await box.serve('vm.raw', '--size', '1M');
    await box.qemuIo(box.uri(), 'write -s header 0 4');
    await server.stop();
    await (await box.serve('vm.raw')).stop();
    rmSync(box.path('vm.raw.forebay'), { recursive: true });
    await expectFailure(1, /--format raw/, 'serve', 'vm.raw');
    await box.serve('vm.raw', '--format', 'raw');
  });
});
