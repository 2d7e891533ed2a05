import { expect } from 'chai';
import { existsSync } from 'node:fs';
import { constants } from 'node:os';
import { join } from 'node:path';
import { Cluster, startRedis } from '../support/cluster.js';
import { eachInSandbox, FOREBAY, ROOT } from '../support/processes.js';

const CALLS = { io_uring_setup: 425, io_uring_enter: 426, cachestat: 451 };
const DISK = ['vm.raw', '--size', '4M', '--staging-size', '16M'];

describe('the choice of an I/O engine', () => {
  let box;
  eachInSandbox((sandbox) => {
    box = sandbox;
    box.env.FOREBAY_IO = '';
  });

  function forbid(call, errno) {
    box.env.NODE_OPTIONS = `--require ${JSON.stringify(join(ROOT, 'test/support/forbid-call.cjs'))}`;
    box.env.FORBID_CALL = `${CALLS[call]}:${constants.errno[errno]}`;
  }

  const json = async (...args) => JSON.parse((await box.forebay(...args, '--json')).stdout);
  const doctor = async (...args) => (await json('doctor', '.', ...args)).findings.find(({ check }) => check === 'io');

  /** Writes, and then reads from the log, the image and the cache. Gives what the status says of the engine. */
  async function serveAndUse(...flags) {
    await box.serve(...DISK, ...flags);
    const reads = Array.from({ length: 16 }, (_, at) => `aio_read -P 7 ${at * 64}k 4k`);
    const readAll = async () => expect(await box.qemuIo(box.uri(), ...reads, 'aio_flush')).not.to.match(/fail/);
    await box.qemuIo(box.uri(), 'write -P 7 0 2M');
    await readAll();
    await box.must(FOREBAY, 'drain');
    await readAll();
    await readAll();
    return (await json('status')).io;
  }

  it('is io_uring where the kernel offers it', async () => {
    const io = await serveAndUse();
    expect(io).to.deep.equal({ engine: 'io_uring', reason: 'the kernel offers it' });
    expect(await box.must(FOREBAY, 'status')).to.include('The I/O engine is io_uring, because the kernel offers it.');
    expect((await doctor()).message).to.include('uses io_uring');
  });

  it('is threads on request', async () => {
    const io = await serveAndUse('--io', 'threads');
    expect(io).to.deep.equal({ engine: 'threads', reason: 'io, --io or FOREBAY_IO asks for threads' });
  });

  for (const [call, errno, reason] of [
    ['io_uring_setup', 'EPERM', /forbidden here/],
    ['io_uring_setup', 'ENOSYS', /has no io_uring/],
    ['io_uring_setup', 'ENOMEM', /ulimit -l/],
    ['io_uring_enter', 'EPERM', /forbidden here/],
  ]) {
    it(`falls back to threads and says why when ${call} gives ${errno}`, async () => {
      forbid(call, errno);
      const io = await serveAndUse();
      expect(io.engine).to.equal('threads');
      expect(io.reason).to.match(reason);
      expect(await doctor())
        .to.include({ verdict: 'ok' })
        .and.have.property('message')
        .that.matches(reason);
    });
  }

  it('does without cachestat, as on Linux 6.1', async () => {
    forbid('cachestat', 'ENOSYS');
    await serveAndUse();
    expect((await box.diskStatus()).readHitBytes).to.be.above(0);
  });

  it('refuses io_uring where it is forbidden, and an unknown engine, before it creates anything', async () => {
    forbid('io_uring_setup', 'EPERM');
    const refused = await box.forebay('serve', ...DISK, '--io', 'io_uring');
    expect(refused.status).to.equal(1);
    expect(refused.stderr).to.match(/io, --io or FOREBAY_IO asks for io_uring, but .*forbidden.* Set that to auto/s);
    expect(await doctor('--io', 'io_uring')).to.include({ verdict: 'failure' });
    const unknown = await box.forebay('serve', ...DISK, '--io', 'uring');
    expect(unknown.status).to.equal(2);
    expect(unknown.stderr).to.include('Write auto, io_uring or threads.');
    expect(existsSync(box.path('vm.raw'))).to.equal(false);
  });

  it('may differ between hosts that forward to each other, and the status shows that', async () => {
    const cluster = new Cluster(box, { redis: (await startRedis(box)).url, io: 'threads' });
    await Promise.all([cluster.launch('a', '--io', 'io_uring'), cluster.launch('b')]);
    await cluster.start();
    for (const [owner, other] of ['ab', 'ba']) {
      await cluster.create(owner, owner);
      await cluster.qemuIo(owner, owner, 'write -P 5 0 3M');
      await cluster.qemuIo(other, owner, 'read -P 5 0 3M');
    }
    await cluster.until('a', 'both owners to answer', ({ disks }) => disks.every((disk) => disk.io));
    expect(await cluster.must('a', 'status')).to.include(
      'The I/O engine is io_uring, because io, --io or FOREBAY_IO asks for io_uring.\n\n' +
        'For b the I/O engine is threads, because io, --io or FOREBAY_IO asks for threads.',
    );
  });
});
