import { expect } from 'chai';
import { readFileSync, writeFileSync } from 'node:fs';
import { KiB, MiB } from '../../src/util/units.js';
import { connectOnce } from '../support/nbd.js';
import { eachInSandbox } from '../support/processes.js';

const SIZE = 40 * MiB;

describe('an NBD datastore that refuses some requests', () => {
  let box;
  eachInSandbox((sandbox) => (box = sandbox));

  const policy = (...limits) => [
    '--filter=blocksize-policy',
    'file',
    'vm.raw',
    'blocksize-error-policy=error',
    ...limits.map((limit) => `blocksize-${limit}`),
  ];
  /** The old handshake has no way to state block sizes. */
  const silently = (args) => ['--mask-handshake=0', ...args];
  const nbdkit = (args) => () => box.nbdkit('slow.sock', ...args);
  const qemuNbd = (limits) => () =>
    box.listening(
      'slow.sock',
      ...['qemu-nbd', '--persistent', '--discard=unmap', '-k', box.path('slow.sock'), '--image-opts'],
      `driver=raw,file.driver=blkdebug,file.image.filename=vm.raw,${limits}`,
    );
  const servers = {
    'nbdkit with sizes from 4 KiB to 96 KiB': nbdkit(policy('minimum=4K', 'maximum=96K')),
    'nbdkit with a maximum that it does not state': nbdkit(silently(policy('maximum=192K'))),
    'nbdkit with a minimum that it does not state': nbdkit(silently(policy('minimum=16K', 'preferred=16K'))),
    'qemu-nbd over storage with sizes from 4 KiB to 64 KiB': qemuNbd('file.align=4096,file.max-transfer=65536'),
  };

  for (const [name, start] of Object.entries(servers)) {
    it(`is read, mapped, zeroed, trimmed and written: ${name}`, async () => {
      const expected = Buffer.alloc(SIZE, 'old');
      writeFileSync(box.path('vm.raw'), expected);
      await start();
      const server = await box.serve(box.uri('slow.sock'), '--staging', 'ssd', '--io-timeout', '5s');
      const client = await connectOnce(box.path('nbd.sock'));
      const write = (offset, data) => (expected.set(data, offset), client.write(offset, data));
      await client.zero(MiB + 700, 3 * MiB);
      expected.fill(0, MiB + 700, 4 * MiB + 700);
      await client.trim(5 * MiB + 512, 34 * MiB);
      expected.fill(0, 5 * MiB + 512, 39 * MiB + 512);
      await write(6 * MiB + 3, Buffer.alloc(2 * MiB, 'new'));
      await write(KiB, Buffer.alloc(512, 'tiny'));
      expect((await client.read(511, 2 * MiB)).equals(expected.subarray(511, 511 + 2 * MiB))).to.equal(true);
      await box.must('nbdinfo', '--map', box.uri());

      const { status, stderr } = await server.stop();
      expect(status, stderr).to.equal(0);
      expect(readFileSync(box.path('vm.raw')).equals(expected)).to.equal(true);
    });
  }

  /** Serves 4 MiB of ones through shell commands, which get the length as $3 and the offset as $4. */
  async function serveOverScripts(methods) {
    const image = box.path('vm.raw');
    writeFileSync(image, Buffer.alloc(4 * MiB, 1));
    const all = {
      get_size: 'echo 4M',
      pread: `dd if=${image} skip=$4 count=$3 bs=64k iflag=count_bytes,skip_bytes status=none`,
      pwrite: toImage(),
      ...methods,
    };
    await box.nbdkit('slow.sock', 'eval', ...Object.entries(all).map((method) => method.join('=')));
    return box.serve(box.uri('slow.sock'), '--staging', 'ssd', '--io-timeout', '5s');
  }
  const toImage = () => `dd of=${box.path('vm.raw')} seek=$4 bs=64k oflag=seek_bytes conv=notrunc status=none`;
  const failWith = (errno) => `{ echo ${errno} >&2; exit 1; }`;

  for (const [how, errno, stated] of [
    ['that it states', 'EIO', { block_size: 'echo 512 4096 1M' }],
    ['that it does not state', 'EOVERFLOW', {}],
  ]) {
    it(`is zeroed and mapped in pieces if it refuses more than a maximum ${how}`, async () => {
      const server = await serveOverScripts({
        ...stated,
        zero: `[ $3 -le ${MiB} ] || ${failWith(errno)}; head -c $3 /dev/zero | ${toImage()}`,
        extents: `[ $3 -le ${MiB} ] || ${failWith('EINVAL')}; echo $4 $3 hole`,
        pwrite: failWith('EPERM'),
      });
      expect(await box.must('nbdinfo', '--map', box.uri())).to.match(/^ +0 +4194304 +1 +hole\n$/);
      await box.qemuIo(box.uri(), 'write -z 0 1536k', 'discard 2M 1536k');
      expect((await server.stop()).status).to.equal(0);
      await box.qemuIo('vm.raw', 'read -P 0 0 1536k', 'read -P 1 1536k 512k', 'read -P 0 2M 1536k');
    });
  }

  it('gets zeroes as data, and counts as all data, if it offers zeroing and block status but refuses them', async () => {
    const server = await serveOverScripts({ zero: failWith('EINVAL'), extents: failWith('EINVAL') });
    await box.qemuIo(box.uri(), 'write -z 0 16k');
    expect(await box.must('nbdinfo', '--map', box.uri())).to.match(/16384 +4177920 +0 +data/);
    expect((await server.stop()).status).to.equal(0);
    await box.qemuIo('vm.raw', 'read -P 0 0 16k', 'read -P 1 16k 1008k');
  });
});
