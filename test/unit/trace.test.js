import { expect } from 'chai';
import { writeFileSync } from 'node:fs';
import { gzipSync } from 'node:zlib';
import { UsageError } from '../../src/util/errors.js';
import { KiB } from '../../src/util/units.js';
import { SeededRandom } from '../fakes/random.js';
import { readTrace } from '../../src/sim/trace/read.js';
import { eachInSandbox } from '../support/processes.js';
import { failureOf, forEachSeed } from '../support/seeds.js';

const HEADER = 'time,disk,write_bytes\n';
const CLOUD = 'version,time,op,size,lbn\n';
const NOON = Date.UTC(2026, 11, 21, 12) / 1000;

/** What each disk writes in each step. */
function steps({ disks, durationSeconds }, step = 1) {
  const starts = Array.from({ length: Math.ceil(durationSeconds / step) }, (_, index) => index * step);
  return disks.map((disk) => starts.map((start) => disk.bytesBefore(start + step) - disk.bytesBefore(start)));
}

describe('a trace', () => {
  let box;
  eachInSandbox((sandbox) => (box = sandbox));
  const read = (...files) => {
    files.forEach((contents, index) => writeFileSync(box.path(`trace${index}`), contents));
    return readTrace(files.map((_, index) => box.path(`trace${index}`)));
  };
  const problem = async (...files) => {
    const error = await failureOf(read(...files));
    expect(error).to.be.instanceOf(UsageError);
    return error.message.replaceAll(box.path('trace0, '), '');
  };

  it('of CloudPhysics counts every write opcode, from the first request on', async () => {
    const writes = ['0a', '2A', '8a', 'aa'].map((op, index) => `1,${501 + index},${op},${512 * (index + 1)},9\n`);
    const trace = await read(`${CLOUD}1,500,28,4096,0\n${writes.join('')}1,505,35,0,0\n`);
    expect(steps(trace)).to.deep.equal([[0, 512, 1024, 1536, 2048, 0]]);
    expect(trace.disks[0].writeBytes).to.equal(1280);
  });

  it('of MSR Cambridge keeps ticks apart that a double cannot', async () => {
    const rows = ['128166372009999999,hm,0,Write,0,100,1', '128166372010000000,hm,0,Write,0,200,1'];
    const trace = await read([...rows, '128166372010000000,hm,1,Read,0,999,1'].join('\n'));
    expect(steps(trace).map(String)).to.deep.equal(['100,200', '0,0']);
  });

  it('of Alibaba has a disk for each device', async () => {
    const trace = await read('7,W,0,4096,1577808002000626\n3,W,0,512,1577808000999999\n3,R,0,512,1577808001000000\n');
    expect(steps(trace).map(String)).to.deep.equal(['512,0,0', '0,0,4096']);
  });

  it('of fio is read as fio writes it', async () => {
    const job = ['--name=a', '--filename=a disk', '--size=12k', '--rw=write', '--fsync=1', '--thinktime=550ms'];
    await box.must('fio', ...job, '--write_iolog=log');
    const trace = await readTrace([box.path('log')]);
    expect(trace.durationSeconds).to.be.within(2, 60);
    expect(trace.disks.map((disk) => [disk.writeBytes, disk.bytesBefore(60)])).to.deep.equal([[4 * KiB, 12 * KiB]]);
    expect(await problem('fio version 2 iolog\n/dev/vda add\n')).to.match(/^line 1: .* fio 3\.31 or later/);
  });

  it('of samples spreads a row over the time since the one before, in any order', async () => {
    const rows = ['60,a,600', '120,a,0', '240,a,1200', '180,lone,60'];
    for (const order of [rows, rows.toReversed()]) {
      const trace = await read(HEADER + order.join('\n'));
      expect(steps(trace, 60).map(String)).to.deep.equal(['600,0,600,600', '0,0,60,0']);
      expect(trace.disks[0].writeBytes).to.equal(64 * KiB);
    }
  });

  it('is the same however it was saved', async () => {
    const text = `${HEADER}60,café,6000\n120,café,1234567\n120,b,5\n`;
    const utf16 = (it) => Buffer.from(it, 'utf16le');
    const clean = steps(await read(text), 30);
    for (const variant of [
      gzipSync(text),
      `\ufeff${text.replaceAll('\n', '\r\n')}`,
      text.replaceAll('\n', '\r'),
      utf16(`\ufeff${text.replaceAll(',', '\t')}`),
      gzipSync(utf16(text).swap16()),
      Buffer.concat([Buffer.from(`${HEADER}60,café,6000\n`, 'latin1'), Buffer.from('120,café,1234567\n120,b,5')]),
      `sep=;\n${text.replaceAll(',', ';').replace('1234567', '1.234.567').replace('6000', '6000,0')}`,
      `Disk writes\n\n${text.replaceAll(',', ' | ').replaceAll('\n', '\n||\n\n')}`,
      text.replace(/[^,\n]+/g, '"$&"').replace('1234567', '1,234,567'),
      'Write Bytes,Note,DISK,Time\n6E+03,"two\n""lines""",café,60\n1 234 567,,café,120\n5,"a, b",b,120\n',
      text.replace('120,b', `${HEADER}120,b`),
    ]) {
      expect(steps(await read(variant), 30), String(variant)).to.deep.equal(clean);
    }
  });

  it('takes every common spelling of a time', async () => {
    for (const time of [
      `${NOON + 7500}`,
      `${NOON + 7500}000`,
      '2026-12-21T14:05:00.000Z',
      '2026-12-21 14:05',
      '2026-12-21T19:35+05:30',
      '2026-12-21 09:05:00 -0500',
      '2026/12/21 14:05',
      '12/21/2026 2:05 PM',
      '12/21/26 2:05:00\u202fpm',
      '21/12/2026, 14:05',
      '21.12.2026 14:05',
      '21 Dec 2026 14:05',
      '21-Dec-26 14:05',
      'December 21, 2026 at 2:05 p.m.',
      'Mon, 21 Dec 2026 14:05:00 GMT',
    ]) {
      const trace = await read(`${HEADER}${NOON},a,1\n"${time}",a,1\n`);
      expect(trace.durationSeconds, time).to.equal(2 * 7500);
    }
    expect((await read(`${HEADER}12/21/2026 12:00 AM,a,1\n12/21/2026 12:00 PM,a,1`)).durationSeconds).to.equal(86_400);
  });

  it('takes the order of day and month from a later row, and never guesses it', async () => {
    const dates = (...all) => HEADER + all.map((date) => `${date},a,1\n`).join('');
    const days = async (...all) => (await read(dates(...all))).durationSeconds / 86_400;
    expect(await days('11/02/2026', '12/02/2026', '13/02/2026')).to.equal(3);
    expect(await days('02/11/2026', '02/12/2026', '02/13/2026')).to.equal(3);
    expect(await days('01.02.2026', '02.02.2026')).to.equal(2);
    expect(await days('01/02/2026 06:00', '01/02/2026 18:00')).to.equal(1);
    const refusal = /^line 2: "01\/02\/2026" can be read in two ways.* year first/;
    expect(await problem(dates('01/02/2026', '01/03/2026'))).to.match(refusal);
    expect(await problem(dates('01/02/2026', '13/02/2026', '02/14/2026'))).to.match(refusal);
    expect(await problem(dates('01/02/2026'), dates('01/03/2026'))).to.match(refusal);
  });

  it('takes the meaning of 4.096 from the other numbers, and never guesses it', async () => {
    const sizes = (a, b) => `time;disk;write_bytes\n1;a;${a}\n2;a;${b}\n`;
    expect(steps(await read(sizes('4.096', '1.000.000')))).to.deep.equal([[4096, 1_000_000]]);
    expect(steps(await read(sizes('4.096', '1234.25')))).to.deep.equal([[4, 1234]]);
    expect(steps(await read(`${HEADER}1,a,"4,096"\n2,a,7\n`))).to.deep.equal([[4096, 7]]);
    expect(await problem(sizes('4.096', '7'))).to.match(/^line 2: "4.096" can be read in two ways/);
  });

  it('names the line and the cause of a row that cannot be read', async () => {
    for (const [row, cause] of [
      ['120,a,n/a', '"n/a" is not a number of bytes'],
      ['120,a,-5', '"-5" is not a number of bytes'],
      ['120,a,', 'it has no write_bytes'],
      ['120,a,1,234', 'more cells than the header'],
      ['120,"a,1\n180,a,1', 'quotation mark'],
      ['120,a,1e16', '8 PiB'],
      ['2026-02-30,a,1', 'is not a time'],
      ['2026-12-21 14:05 CET,a,1', 'is not a time'],
      ['20261221140500,a,1', 'is not a time'],
      ['1.79786E+09,a,1', 'rounded by a spreadsheet'],
      [`${NOON},a,1`, 'more than 366 days from line 2'],
      ['x'.repeat(200_000), 'longer than 65536 characters'],
      ['\0\x01\x02', 'not text'],
    ]) {
      expect(await problem(`${HEADER}60,a,1\r\n\n${row}\n`), cause)
        .to.match(/^line 4: /)
        .and.include(cause);
    }
    expect(await problem(`${CLOUD}1,5,2a,512,0\n1,5,28,big,0\n`)).to.match(/^line 3: size is "big"/);
    expect(await problem('1,W,0,512,1\n1,R,0,512\n')).to.match(/^line 2: a row of this Alibaba trace has the columns/);
    expect(await problem('1,X,0,512,1\n1,W,0,512,2\n')).to.match(/^line 1: .* looks like a row/);
    expect(await problem('fio version 3 iolog\n5 a write 0\n')).to.match(/^line 2: "5 a write 0" is not/);
    expect(await problem(`${HEADER}46377.5,a,1\n46377.6,a,1\n`)).to.match(/^line 2: .* may be dates or seconds/);
  });

  it('refuses a file that is missing, empty, unknown, cut short or without writes', async () => {
    expect((await failureOf(readTrace([box.path('none')]))).message).to.match(/^cannot read the trace .*ENOENT/);
    expect(await problem('')).to.include('the file is empty');
    expect(await problem('a,b\n1,2\n')).to.match(/^line 1: "a,b" starts no known format/);
    expect(await problem('time,disk,read_bytes\n')).to.match(/^line 1: the header has no column write_bytes/);
    expect(await problem(gzipSync(`${HEADER}60,a,1\n`).subarray(0, -4))).to.include('cut short or damaged');
    expect(await problem(`${CLOUD}1,5,28,512,0\n`)).to.include('no writes');
    const disks = Array.from({ length: 10_001 }, (_, disk) => `60,d${disk},1\n`);
    expect(await problem(HEADER + disks.join(''))).to.match(/^line 10002: a trace may have 10000 disks/);
  });

  it('comes through a pipe, a byte at a time', async () => {
    writeFileSync(box.path('packed'), gzipSync(`${HEADER}1,a,5\n2,a,7\n`));
    await box.must('mkfifo', 'pipe');
    const [trace] = await Promise.all([readTrace([box.path('pipe')]), box.must('dd', 'if=packed', 'of=pipe', 'bs=1')]);
    expect(steps(trace)).to.deep.equal([[5, 7]]);
  });

  it('keeps related files on one axis, and starts unrelated ones together', async () => {
    const cloud = (time, size) => `${CLOUD}1,${time},2a,${size},0\n`;
    const trace = await read(cloud(102, 1), cloud(900_000_000, 2), cloud(100, 3));
    expect(steps(trace).map(String)).to.deep.equal(['0,0,1', '2,0,0', '3,0,0']);
    const days = await read(`${HEADER}2026-12-23,a,20\n`, `${HEADER}2026-12-20,a,1\n2026-12-21,a,2\n`);
    expect(steps(days, 86_400)).to.deep.equal([[1, 2, 10, 10]]);
  });

  it('keeps every byte when it is too long for bins of a second', () =>
    forEachSeed(2, async (seed) => {
      const random = new SeededRandom(seed);
      const rows = Array.from({ length: 3000 }, () => [random.below(9), random.below(3e7), random.below(1e9)]);
      const line = ([disk, time, size]) =>
        seed % 2 ? `${time}.5,${disk},${size}` : `${disk},W,0,${size},${time}000000`;
      const trace = await read((seed % 2 ? HEADER : '') + rows.map(line).join('\n'));
      steps(trace, 9973).forEach((series, disk) => {
        expect(series.every((bytes) => Number.isInteger(bytes) && bytes >= 0)).to.equal(true);
        const written = rows.reduce((sum, [its, , size]) => sum + (its === disk ? size : 0), 0);
        expect(trace.disks[disk].bytesBefore(0)).to.equal(0);
        expect(trace.disks[disk].bytesBefore(trace.durationSeconds)).to.equal(written);
      });
    }));

  it('keeps even samples even in bins that do not match them', async () => {
    const rows = Array.from({ length: 100 }, (_, index) => `${(index + 1) * 10},a,10000\n`);
    const { disks } = await read(`${HEADER}${rows.join('')}10,b,0\n20,b,0\n30000000,b,0\n`);
    expect(steps({ disks, durationSeconds: 1000 }, 5)[0].every((it) => Math.abs(it - 5000) <= 1)).to.equal(true);
  });
});
