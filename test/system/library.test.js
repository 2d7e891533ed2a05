import { expect } from 'chai';
import { existsSync, readFileSync, renameSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';
import * as forebay from 'forebay';
import { Cluster, startRedis } from '../support/cluster.js';
import { eachInSandbox, FOREBAY, ROOT, SHORT_IO_TIMEOUT } from '../support/processes.js';
import { addKeys } from '../support/tls.js';

const { ForebayError, IoError, openDisk, startAgent, UsageError } = forebay;
const MiB = 2 ** 20;

/** Each of its writers stamps a sector of its own with rising numbers, and prints those that were acknowledged. */
const WRITERS = `
import { writeSync } from 'node:fs';
import { openDisk } from 'forebay';
const disk = await openDisk(process.argv[1], { size: '64M', stagingSize: '1M' });
for (const writer of [0, 1, 2, 3]) (async () => {
  for (let number = 1; ; number++) {
    await disk.write(writer * 512, new Uint8Array(new Uint32Array(128).fill(number).buffer));
    writeSync(1, writer + ':' + number + '\\n');
  }
})();
`;

async function failureOf(promise) {
  return promise.then(
    () => expect.fail('it succeeded'),
    (error) => error,
  );
}

describe('the library', () => {
  let box;
  eachInSandbox((sandbox) => {
    box = sandbox;
    const before = process.env;
    process.env = box.env = { ...box.env, UV_THREADPOOL_SIZE: '64' };
    box.defer(() => (process.env = before));
  });

  async function open(options) {
    const disk = await openDisk(box.path('vm.raw'), { size: '64M', stagingSize: 16 * MiB, ...options });
    box.defer(() => disk.close({ drain: false }).catch(() => {}));
    return disk;
  }

  const imageAt = (offset, length) => [...readFileSync(box.path('vm.raw')).subarray(offset, offset + length)];

  it('exports little', () => {
    expect(Object.keys(forebay)).to.have.members(['ForebayError', 'IoError', 'UsageError', 'openDisk', 'startAgent']);
  });

  it('runs the example of a disk, which ends by itself and says when the thread pool is small', async () => {
    delete box.env.UV_THREADPOOL_SIZE;
    const { status, stdout, stderr } = await box.run('node', join(ROOT, 'examples/disk.js'), 'vm.raw', 'ssd');
    expect([status, stdout]).to.deep.equal([0, 'Staged: 7 bytes\nRead back: durable\nvm.raw is complete.\n']);
    expect(stderr).to.include('UV_THREADPOOL_SIZE=64');
    expect(imageAt(4096, 7)).to.deep.equal([...Buffer.from('durable')]);
  });

  it('runs the example of an agent, which commands find and which ends by itself', async () => {
    const { file } = new Cluster(box, { redis: (await startRedis(box)).url });
    const example = box.start('node', [join(ROOT, 'examples/agent.js'), file, 'vm']);
    const [uri] = await example.until('it served', () => /nbd\+unix\S+/.exec(example.stdout));
    await box.qemuIo(uri, 'write 0 4k');
    expect(await box.diskStatus()).to.include({ name: 'vm', dirtyBytes: 4096 });
    expect(await example.stop('SIGINT')).to.include({ status: 0, stderr: '' });
  });

  it('reads, writes, zeroes, trims and drains, and shares no memory with its caller', async () => {
    const disk = await open();
    const data = new Uint8Array(8).fill(1);
    const writes = [disk.write(0, data.subarray(2)), disk.write(6, data.fill(2).subarray(6))];
    data.fill(9);
    await Promise.all(writes);
    await disk.flush();
    await Promise.all([disk.zero(1, 1), disk.trim(3, 2)]);
    const expected = [1, 0, 1, 0, 0, 1, 2, 2];
    expect([...(await disk.read(0, 8))]).to.deep.equal(expected);
    await disk.drain();
    expect(disk.status()).to.deep.equal({ dirtyBytes: 0, oldestDirtySeconds: 0, throttled: false, destageError: null });
    expect(imageAt(0, 8)).to.deep.equal(expected);
    expect((await disk.read(0, 8)).buffer.byteLength).to.equal(8);
  });

  it('lets running calls end when it closes, and keeps or drains what is staged', async () => {
    const first = await open();
    await Promise.all([first.write(0, Uint8Array.of(7)), first.close({ drain: false }), first.close()]);
    expect(await failureOf(first.read(0, 1)))
      .to.be.instanceOf(IoError)
      .and.include({ code: 'EIO' });
    expect(imageAt(0, 1)).to.deep.equal([0]);
    await (await open()).close();
    expect(imageAt(0, 1)).to.deep.equal([7]);
  });

  it('loses no acknowledged write when its process is killed', async () => {
    const child = box.start('node', ['--input-type=module', '-e', WRITERS, box.path('vm.raw')], { cwd: ROOT });
    await child.until('it had gone round its log', () => child.stdout.includes('3:600\n'));
    const { stdout } = await child.kill();
    const acknowledged = new Map([...stdout.matchAll(/(\d):(\d+)\n/g)].map(([, writer, number]) => [+writer, +number]));
    expect(acknowledged.size).to.equal(4);
    const disk = await open();
    for (const [writer, number] of acknowledged) {
      const stamps = new Set(new Uint32Array((await disk.read(writer * 512, 512)).buffer));
      expect([...stamps]).to.be.deep.oneOf([[number], [number + 1]]);
    }
  });

  it('refuses a disk that is open, and one whose staged writes are out of reach', async () => {
    const staging = box.path('ssd');
    const disk = await open({ staging });
    await disk.write(0, Uint8Array.of(7));
    expect(await failureOf(open({ staging }))).to.be.instanceOf(ForebayError);
    await disk.close({ drain: false });
    renameSync(staging, box.path('away'));
    expect((await failureOf(open({ staging }))).message).to.include('staged writes');
    renameSync(box.path('away'), staging);
    expect([...(await (await open({ staging })).read(0, 1))]).to.deep.equal([7]);
  });

  it('writes through, and answers reads from the cache unless told not to', async () => {
    for (const [cachePolicy, expected] of [
      ['lru', 7],
      ['none', 9],
    ]) {
      const disk = await open({ mode: 'write-through', cachePolicy, cacheSize: '4M' });
      await disk.write(0, new Uint8Array(4096).fill(7));
      expect(imageAt(0, 1)).to.deep.equal([7]);
      await disk.read(0, 4096);
      // Changed behind its back, to tell where a read comes from.
      writeFileSync(box.path('vm.raw'), Uint8Array.of(9), { flag: 'r+' });
      expect((await disk.read(0, 4096))[0], cachePolicy).to.equal(expected);
      await disk.close();
    }
  });

  it('says so when closing cannot drain, and lets go of the disk', async () => {
    await box.nbdkit(
      'slow.sock',
      '--filter=error',
      'memory',
      '1M',
      'error-pwrite-rate=1',
      `error-file=${box.path('failing')}`,
    );
    const openRemote = () => openDisk(box.uri('slow.sock'), { staging: box.path('ssd'), ioTimeout: SHORT_IO_TIMEOUT });
    const disk = await openRemote();
    writeFileSync(box.path('failing'), '');
    await disk.write(0, Uint8Array.of(7));
    expect((await failureOf(disk.close())).message).to.match(/could not be drained.*The log is kept/s);
    const again = await openRemote();
    expect([...(await again.read(0, 1))]).to.deep.equal([7]);
    await again.close({ drain: false });
  });

  it('refuses wrong options before it touches anything', async () => {
    for (const [options, pattern] of [
      [{ size: 1.5 }, /options.size: "1.5" is not a size/],
      [{ size: 0 }, /options.size: It must be from 512 B/],
      [{ stagingSize: '1K' }, /options.stagingSize: It must be from 1 MiB/],
      [{ window: 1000 }, /options.window: .*string/],
      [{ ioTimeout: '1ms' }, /options.ioTimeout: It must be from 100ms/],
      [{ order: 'lifo' }, /options.order: .*fifo/],
      [{ mode: 'around' }, /options.mode: .*write-through/],
      [{ cacheSize: 'much' }, /options.cacheSize: /],
      [{ staging: '' }, /options.staging: It must not be empty/],
      [{ stagingsize: '1G' }, /options.stagingsize: .*Did you mean "stagingSize"/],
      [{ logger: null }, /options.logger: It needs/],
      [{ size: undefined }, /does not exist/],
    ]) {
      expect(await failureOf(open(options)))
        .to.be.instanceOf(UsageError)
        .with.property('message')
        .that.matches(pattern);
    }
    expect(existsSync(box.path('vm.raw'))).to.equal(false);
    expect(await failureOf(openDisk('/dev/null/vm.raw')))
      .to.be.instanceOf(IoError)
      .and.include({ code: 'ENOTDIR' });
  });

  it('refuses wrong ranges and data, and stages nothing for them', async () => {
    const disk = await open();
    for (const call of [
      () => disk.write(0.5, Uint8Array.of(1)),
      () => disk.write(64 * MiB, Uint8Array.of(1)),
      () => disk.zero('0', 1),
      () => disk.trim(-1, 1),
      () => disk.read(0, NaN),
      () => disk.read(0, 32 * MiB + 1),
    ]) {
      expect(await failureOf(call()), String(call)).to.include({ code: 'EINVAL' });
    }
    await Promise.all([disk.write(0, new Uint8Array()), disk.zero(0, 0), disk.read(0, 0)]);
    expect(await failureOf(disk.write(0, 'text'))).to.be.instanceOf(UsageError);
    expect(disk.status().dirtyBytes).to.equal(0);
  });

  it('starts an agent again in the same process, with what the last one staged', async () => {
    const { file } = new Cluster(box);
    const start = async () => {
      const agent = await startAgent(file, { hostId: 'a', listen: [`unix:${box.path('nbd.sock')}`] });
      box.defer(() => agent.stop());
      return agent;
    };
    const first = await start();
    await first.createDisk('vm', { size: MiB });
    expect(await first.uris('vm')).to.deep.equal([box.uri('nbd.sock', 'vm')]);
    await box.qemuIo(box.uri('nbd.sock', 'vm'), 'write -P 7 0 4k');
    expect(await first.status()).to.deep.equal({
      host: 'a',
      coordinator: 'a',
      hosts: [{ id: 'a' }],
      disks: [{ name: 'vm', owner: 'a', sizeBytes: MiB, dirtyBytes: 4096 }],
    });
    expect(await failureOf(first.createDisk('../vm', { size: MiB }))).to.be.instanceOf(UsageError);
    expect(await failureOf(first.createDisk('vm', { size: MiB }))).to.be.instanceOf(ForebayError);
    await first.stop();
    expect((await failureOf(first.status())).message).to.include('was stopped');
    await box.qemuIo((await (await start()).uris('vm'))[0], 'read -P 7 0 4k');
  });

  it('reloads an agent, and gives the URIs that a limited disk needs', async () => {
    addKeys(box, 'keys', 'guest');
    const settings = { tls: { psk: 'keys/keys.psk' } };
    const agent = await startAgent(new Cluster(box, settings).file, { listen: [`unix:${box.path('nbd.sock')}`] });
    box.defer(() => agent.stop());
    await agent.createDisk('vm', { size: MiB });
    await box.must(FOREBAY, 'disk', 'set', 'vm', '--allow', 'guest');
    expect((await agent.uris('vm'))[0]).to.match(/^nbds\+unix:/);
    expect((await failureOf(agent.uris('other'))).message).to.include('no disk named other');

    const { file } = new Cluster(box, { ...settings, timeZone: 'Asia/Tokyo', ioTimeout: '5s' });
    expect(await agent.reload()).to.deep.equal({ changed: ['timeZone'], needRestart: ['ioTimeout'] });
    writeFileSync(file, 'wrong: 1');
    expect(await failureOf(agent.reload())).to.be.instanceOf(UsageError);
    await agent.stop();
    expect((await failureOf(agent.reload())).message).to.include('was stopped');
  });
});
