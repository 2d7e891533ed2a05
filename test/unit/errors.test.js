import { getSystemErrorName } from 'node:util';
import { expect } from 'chai';
import { errorCode, errorMessage, isOutOfSpace, systemError } from '../../src/util/errors.js';

describe('an errno that Node has no name for', () => {
  const name = getSystemErrorName(-122);

  for (const [from, code, message] of [
    ["Node's native code", name, `${name}: ${name}, write`],
    ["Node's JavaScript", 'UNKNOWN', 'UNKNOWN: unknown error, write'],
  ]) {
    it(`gets its usual name in an error from ${from}`, () => {
      const error = Object.assign(new Error(message), { errno: -122, code, syscall: 'write' });
      expect(isOutOfSpace(error)).to.equal(true);
      expect(errorMessage(error)).to.equal('EDQUOT: disk quota exceeded, write');
    });
  }

  it('gets its usual name after a call that Node lacks, or counts as EIO with its number', () => {
    expect([28, 116, 122, 117].map((errno) => errorCode(systemError(errno, 'fallocate')))).to.deep.equal([
      'ENOSPC',
      'ESTALE',
      'EDQUOT',
      'EIO',
    ]);
    expect(systemError(117, 'fallocate').message).to.equal('EIO: system error 117, fallocate');
  });
});
