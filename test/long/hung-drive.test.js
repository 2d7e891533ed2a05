import { expect } from 'chai';
import { mkdirSync, readFileSync } from 'node:fs';
import { basename } from 'node:path';
import { KiB, MiB } from '../../src/util/units.js';
import { Cluster } from '../support/cluster.js';
import { describeOnEachEngine } from '../support/engines.js';
import { eachInSandbox, waitFor } from '../support/processes.js';
import { failureOf } from '../support/seeds.js';

const BLOCK = Buffer.alloc(4 * KiB, 7);

describeOnEachEngine('a pool whose drive hangs with its queue full', () => {
  let box;
  eachInSandbox((sandbox) => (box = sandbox));

  /**
   * The drive is a loop device on a file system that is then frozen. Once other programs have filled its queue, even a
   * call that is meant not to wait stays in the kernel.
   */
  async function mountDrive(name) {
    const below = await box.mountSmall('below', '400M');
    await box.must('mkfs.ext4', '-q', '-b4096', '-E', 'root_owner', 'below/drive.raw', '300M');
    mkdirSync(box.path(name));
    await box.asRoot('mount', '-o', 'loop', 'below/drive.raw', name);
    box.defer(() => box.asRoot('umount', '--lazy', name));
    await box.must('dd', 'if=/dev/zero', `of=${name}/other`, 'bs=1M', 'count=16', 'conv=fsync');
    const device = `/sys/block/${basename((await box.must('findmnt', '-no', 'SOURCE', name)).trim())}`;
    const queuedWrites = () => Number(readFileSync(`${device}/inflight`, 'utf8').trim().split(/\s+/)[1]);
    return async () => {
      await below.freeze();
      const job = ['--ioengine=libaio', '--direct=1', '--rw=randwrite', '--iodepth=1024', '--thread'];
      box.start('fio', ['--name=other', `--filename=${name}/other`, ...job]);
      box.defer(below.thaw);
      const depth = Number(readFileSync(`${device}/mq/0/nr_tags`, 'utf8'));
      await waitFor('the queue to fill', () => queuedWrites() >= depth - 8);
      return below.thaw;
    };
  }

  it('stops no timeout, no command and no other disk', async () => {
    const hang = await mountDrive('hung');
    const pools = { hung: { path: 'hung', capacity: '64M' }, well: { path: 'well', capacity: '64M' } };
    const cluster = new Cluster(box, { pools, ioTimeout: '3s' });
    await cluster.launch('a');
    const [stuck, other] = await Promise.all(
      ['hung', 'well'].map(async (pool) => {
        await cluster.must('a', 'disk', 'create', pool, '--size', '8M', '--pool', pool);
        const client = await cluster.connect('a', pool);
        box.defer(client.close);
        await client.write(0, Buffer.alloc(2 * MiB, 7));
        return client;
      }),
    );
    // The first half is then cached and the second staged.
    await cluster.ask('a', { command: 'drain', disk: 'hung' });
    await stuck.read(0, MiB);
    await stuck.write(MiB, Buffer.alloc(MiB, 7));
    await box.must('sync', '--file-system', 'hung');
    await box.must('find', 'hung', '-name', '*.cache', '-exec', 'dd', 'if={}', 'iflag=nocache', 'count=0', ';');

    const thaw = await hang();
    const sixteenReads = (start) => Array.from({ length: 16 }, (_, at) => stuck.read(start + at * 64 * KiB, 4 * KiB));
    const cached = Promise.allSettled(sixteenReads(0));
    const failures = Promise.all([...sixteenReads(MiB), stuck.write(4 * MiB, BLOCK)].map(failureOf));
    let errors;
    void failures.then((all) => (errors = all));
    let answered = 0;
    const useOther = async () => {
      for (; !errors; answered++) {
        await other.write(0, BLOCK);
        expect(await other.read(0, 4 * KiB)).to.deep.equal(BLOCK);
      }
    };
    const using = useOther();
    await waitFor("the hung disk's requests to fail", () => errors, 30_000);
    await using;
    expect(answered).to.be.above(10);
    for (const error of errors) expect(error.message).to.include('EIO');
    expect((await cluster.ask('a', { command: 'ownDisks' })).map(({ name }) => name)).to.include('well');

    await thaw();
    await cached;
    await waitFor('the disk to answer again', () =>
      stuck.write(4 * MiB, BLOCK).then(
        () => true,
        () => false,
      ),
    );
    expect((await stuck.read(0, 2 * MiB)).equals(Buffer.alloc(2 * MiB, 7))).to.equal(true);
  });
});
