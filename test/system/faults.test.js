import { expect } from 'chai';
import { mkdirSync, readFileSync, rmSync, symlinkSync, writeFileSync } from 'node:fs';
import { FileDevice } from '../../src/datastore/file-device.js';
import { makeDurableDirectory } from '../../src/io/files.js';
import { systemFiles } from '../../src/io/system-files.js';
import { MiB } from '../../src/util/units.js';
import { RemoteDevice } from '../../src/datastore/remote-device.js';
import { connectOnce, quietEnvironment } from '../support/nbd.js';
import { eachInSandbox, FOREBAY, SHORT_IO_TIMEOUT, waitFor } from '../support/processes.js';
import { failureOf } from '../support/seeds.js';

describe('failing storage', () => {
  let box;
  eachInSandbox((sandbox) => (box = sandbox));
  const fill = (mount) => box.run('dd', 'if=/dev/zero', `of=${mount}/filler`, 'bs=64k', 'conv=fsync');
  const serveWithSmallPool = (image, size, ...more) =>
    box.serve(image, '--size', size, '--staging', 'ssd', '--staging-size', '16M', ...more);

  it('fails the flush after a failed write to an image, so that the whole round is repeated', async () => {
    await box.mountSmall('slow', '16M');
    await box.must('truncate', '--size=32M', 'slow/vm.raw');
    const image = await FileDevice.open(box.path('slow/vm.raw'));
    box.defer(() => image.close());
    expect(await failureOf(image.write(0, Buffer.alloc(32 * MiB, 1)))).to.include({ code: 'ENOSPC' });
    expect((await failureOf(image.flush())).message).to.match(/a write failed/);
    await image.flush();
  });

  it("syncs an image's own name with its first flush that succeeds, since its maker may not have", async () => {
    writeFileSync(box.path('vm.raw'), Buffer.alloc(MiB));
    mkdirSync(box.path('links'));
    symlinkSync(box.path('vm.raw'), box.path('links/vm.raw'));
    const image = await FileDevice.open(box.path('links/vm.raw'));
    const { syncDirectory } = systemFiles;
    box.defer(() => ((systemFiles.syncDirectory = syncDirectory), image.close()));
    const synced = [];
    systemFiles.syncDirectory = async (path) => {
      if (synced.push(path) === 1) throw new Error('the sync failed');
    };
    await failureOf(image.flush());
    await image.flush();
    await image.flush();
    expect(synced).to.deep.equal([box.directory, box.directory]);
  });

  it("lets all of a disk's agents open its image at once, and none while another program has it", async () => {
    const path = box.path('vm.raw');
    writeFileSync(path, Buffer.alloc(MiB));
    const open = () => FileDevice.open(path, { diskId: 'ab'.repeat(16) });
    const race = async () => {
      const outcomes = await Promise.allSettled([open(), open(), open()]);
      for (const { value } of outcomes) await value?.close();
      return outcomes.filter(({ value }) => value).length;
    };
    for (let round = 0; round < 10; round++) expect(await race()).to.equal(3);
    const other = await FileDevice.open(path);
    box.defer(() => other.close());
    for (let round = 0; round < 10; round++) expect(await race()).to.equal(0);
  });

  it('makes no directory under a link to nowhere, and says so at once', async () => {
    symlinkSync(box.path('unmounted'), box.path('link'));
    expect(await failureOf(makeDurableDirectory(systemFiles, box.path('link/a/b')))).to.include({ code: 'ENOENT' });
  });

  it("keeps reading while the pool's and then the datastore's file system are full, and resumes unaided", async () => {
    await box.mountSmall('ssd', '32M');
    await box.mountSmall('slow', '64M');
    const server = await serveWithSmallPool('slow/vm.raw', '48M', '--io-timeout', SHORT_IO_TIMEOUT);
    const client = await connectOnce(box.path('nbd.sock'));
    const write = (i) => client.write(i * MiB, Buffer.alloc(MiB, i + 1));
    await write(0);
    await fill('ssd');
    for (let i = 1; i < 20; i++) await write(i);
    expect(server.stderr).to.match(/pool's file system is full/);

    await fill('slow');
    let next = 20;
    expect(
      await failureOf(
        (async () => {
          for (; ; next++) await write(next);
        })(),
      ),
    ).to.include({ code: 'ENOSPC' });
    for (let i = 0; i < next; i++)
      expect((await client.read(i * MiB, MiB)).every((byte) => byte === i + 1)).to.equal(true);
    expect((await box.diskStatus()).destageError).to.match(/ENOSPC/);

    for (const mount of ['ssd', 'slow']) rmSync(box.path(mount, 'filler'));
    await waitFor('destaging to work again', async () => (await box.diskStatus()).destageError === null);
    for (; next < 48; next++) await write(next);
    expect((await server.stop()).status).to.equal(0);
    await box.qemuIo('slow/vm.raw', ...Array.from({ length: 48 }, (_, i) => `read -P ${i + 1} ${i}M 1M`));
  });

  it('gives spent segments back to an image that shares their file system', async () => {
    await box.mountSmall('disk', '64M');
    await box.serve('disk/vm.raw', '--size', '40M', '--staging-size', '32M', '--window', '1d');
    await box.qemuIo(box.uri(), 'write -P 1 0 4M', 'write -P 1 0 4M', 'write -P 1 0 4M', 'write -P 1 0 2M');
    await box.must(FOREBAY, 'drain');
    await fill('disk');
    await box.qemuIo(box.uri(), 'write -P 2 8M 2M');
    await box.must(FOREBAY, 'drain');
  });

  it('answers EIO while the pool hangs, and the write that timed out stays under a later one', async () => {
    const pool = await box.mountSmall('ssd', '64M');
    const server = await serveWithSmallPool('vm.raw', '1M', '--io-timeout', SHORT_IO_TIMEOUT);
    const client = await connectOnce(box.path('nbd.sock'));
    await client.write(0, Buffer.from('first'));
    await pool.freeze();
    for (const text of ['stuck', 'queue'])
      expect(await failureOf(client.write(0, Buffer.from(text)))).to.include({ code: 'EIO' });
    expect(String(await client.read(0, 5))).to.equal('first');
    await pool.thaw();
    await client.write(0, Buffer.from('later'));
    await server.kill();
    await box.forebay('recover', 'vm.raw');
    expect(readFileSync(box.path('vm.raw')).toString('latin1', 0, 5)).to.equal('later');
  });

  it('drops the writes that a closed TCP connection left unread behind stalled ones', async () => {
    const pool = await box.mountSmall('ssd', '64M');
    const server = await serveWithSmallPool('vm.raw', '1M', '--listen', '127.0.0.1:0');
    const address = { host: '127.0.0.1', port: Number(/:(\d+)\/vm/.exec(server.stdout)[1]) };
    const old = await connectOnce(address);
    await pool.freeze();
    for (let i = 0; i <= 256; i++) old.write(i < 256 ? 512 : 0, Buffer.from('old')).catch(() => {});
    await new Promise((resolve) => old.socket.write('', resolve));
    old.close();
    const guest = await connectOnce(address);
    const written = guest.write(0, Buffer.from('new'));
    await guest.read(4096, 1);
    await pool.thaw();
    await written;
    await waitFor('the old connection to be gone', async () => (await box.diskStatus()).connections === 1);
    expect(String(await guest.read(0, 3))).to.equal('new');
  });

  it('serves the guest while the datastore hangs with many writes in flight', async () => {
    const datastore = await box.mountSmall('slow', '64M');
    const server = await box.serve(
      'slow/vm.raw',
      '--size',
      '16M',
      '--io-timeout',
      SHORT_IO_TIMEOUT,
      '--staging',
      'ssd',
    );
    const job = { rw: 'randwrite', bs: '4k', iodepth: 16, size: '4M', verify: 'crc32c', verify_state_save: 0 };
    await box.fio(box.uri(), job);
    await datastore.freeze();
    expect((await box.forebay('drain')).stderr).to.match(/has not answered/);
    await box.fio(box.uri(), job);
    await datastore.thaw();
    expect((await server.stop()).status).to.equal(0);
  });

  it('names a range that always fails when draining and stopping, and keeps the log', async () => {
    await box.must('truncate', '-s', '4M', 'vm.raw');
    const datastore = await box.nbdkit('slow.sock', '--filter=protect', 'file', 'vm.raw', 'protect=1048576-1052671');
    const args = [box.uri('slow.sock'), '--staging', 'ssd', '--io-timeout', SHORT_IO_TIMEOUT];
    const server = await box.serve(...args);
    await box.qemuIo(box.uri(), 'write -P 1 0 4k', 'write -P 2 1M 4k', 'write -P 3 2M 4k');
    for (const { status, stderr } of [await box.forebay('drain'), await server.stop()]) {
      expect(status).to.equal(1);
      expect(stderr).to.match(/could not be drained: cannot write bytes 1048576-1052671.*The log is kept/s);
    }
    await datastore.stop();
    await box.nbdkit('slow.sock', 'file', 'vm.raw');
    expect((await box.forebay('recover', ...args)).status).to.equal(0);
    await box.qemuIo('vm.raw', 'read -P 1 0 4k', 'read -P 2 1M 4k', 'read -P 3 2M 4k');
  });

  it('does not let go of staged data for an image that was deleted', async () => {
    await box.serve('vm.raw', '--size', '1M', '--io-timeout', SHORT_IO_TIMEOUT);
    await box.qemuIo(box.uri(), 'write -P 1 0 4k');
    rmSync(box.path('vm.raw'));
    expect((await box.forebay('drain')).stderr).to.match(/was deleted/);
    expect((await box.diskStatus()).dirtyBytes).to.equal(4096);
  });
});

describe('a remote image', () => {
  let box;
  eachInSandbox((sandbox) => (box = sandbox));
  beforeEach(() => box.must('truncate', '-s', '4M', 'vm.raw'));
  const openRemote = async () => {
    const device = await RemoteDevice.open(
      quietEnvironment,
      { address: { path: box.path('slow.sock') }, exportName: '' },
      10_000,
    );
    box.defer(() => device.close());
    return device;
  };

  it('fails a flush after its server restarted and lost its cache, then works on', async () => {
    const start = () => box.nbdkit('slow.sock', '--filter=cache', 'file', 'vm.raw');
    const first = await start();
    const device = await openRemote();
    await device.write(0, Buffer.alloc(4096, 1));
    await first.kill();
    const [data] = await Promise.all([device.read(0, 1), start()]);
    expect(data[0]).to.equal(0);
    expect((await failureOf(device.flush())).message).to.match(/lost before its writes were flushed/);
    await device.write(0, Buffer.alloc(4096, 1));
    await device.flush();
    expect(readFileSync(box.path('vm.raw'))[0]).to.equal(1);
  });

  it('lets a stopping server go, and refuses one that comes back with another size', async () => {
    const first = await box.nbdkit('slow.sock', 'file', 'vm.raw');
    const device = await openRemote();
    first.process.kill();
    let failure;
    const reading = waitFor(
      'a read to fail',
      async () =>
        (failure = await device.read(0, 1).then(
          () => undefined,
          (error) => error,
        )),
    );
    await first.ended;
    await box.nbdkit('slow.sock', 'memory', '8M');
    await reading;
    expect(failure.message).to.match(/another size/);
  });

  it('sees a flush between writes that the guest flushed between', async () => {
    await box.nbdkit('slow.sock', '--filter=log', 'file', 'vm.raw', 'logfile=calls');
    const server = await box.serve(box.uri('slow.sock'), '--staging', 'ssd');
    const commands = ['write 8k 4k', 'write 12k 4k', 'flush', 'write -f 1M 4k', 'write 0 4k'];
    await box.must('qemu-io', '-f', 'raw', '--cache=writeback', ...commands.flatMap((it) => ['-c', it]), box.uri());
    await server.stop();
    const calls = [
      ...readFileSync(box.path('calls'), 'utf8').matchAll(/ (?:Write id=\d+ offset=(\w+ count=\w+)|(Flush))/g),
    ];
    expect(calls.map((call) => call[1] ?? call[2])).to.deep.equal(
      ['0x2000 count=0x2000', '0x100000 count=0x1000', '0x0 count=0x1000'].flatMap((write) => [write, 'Flush']),
    );
  });

  it('is drained whole through a server that fails one write in five and is restarted', async () => {
    const start = () =>
      box.nbdkit('slow.sock', '--filter=error', '--filter=cache', 'file', 'vm.raw', 'error-pwrite-rate=20%');
    const first = await start();
    const server = await box.serve(box.uri('slow.sock'), '--staging', 'ssd', '--window', '100ms');
    const expected = Buffer.alloc(4 * MiB);
    const client = await connectOnce(box.path('nbd.sock'));
    for (let i = 0; i < 500; i++) {
      if (i === 250) await first.kill().then(start);
      await client.write(
        i * 8192,
        expected.fill(1 + (i % 255), i * 8192, i * 8192 + 4000).subarray(i * 8192, i * 8192 + 4000),
      );
    }
    expect((await server.stop()).status).to.equal(0);
    writeFileSync(box.path('expected.raw'), expected);
    await box.must('cmp', 'expected.raw', 'vm.raw');
  });

  it('is refused when it is read-only or not there', async () => {
    await box.nbdkit('slow.sock', '--readonly', 'file', 'vm.raw');
    for (const [socket, pattern] of [
      ['slow.sock', /read-only/],
      ['none.sock', /ENOENT.*Check that server/],
    ]) {
      const { status, stderr } = await box.forebay('serve', box.uri(socket), '--staging', 'ssd');
      expect(status).to.equal(1);
      expect(stderr).to.match(pattern);
    }
  });
});
