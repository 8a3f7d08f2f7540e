"""What ``--cite`` prints. CITATION.cff lists the same works."""

from pyhf_mfc._version import __version__

CITATION = r"""% The modified Feldman-Cousins method
@article{Mora:2018mfc,
  author = {Mor{\aa}, K. D.},
  title = {Harmonizing discovery thresholds and reporting two-sided confidence intervals:
           a modified Feldman \& Cousins method},
  eprint = {1809.02024},
  archivePrefix = {arXiv},
}

% The construction that it modifies
@article{Feldman:1997qc,
  author = {Feldman, G. J. and Cousins, R. D.},
  title = {Unified approach to the classical statistical analysis of small signals},
  journal = {Phys. Rev. D},
  volume = {57},
  pages = {3873--3889},
  year = {1998},
  doi = {10.1103/PhysRevD.57.3873},
  eprint = {physics/9711021},
  archivePrefix = {arXiv},
}

% CLs, if you quote it
@article{Read:2002hq,
  author = {Read, A. L.},
  title = {Presentation of search results: the {$CL_s$} technique},
  journal = {J. Phys. G},
  volume = {28},
  pages = {2693--2704},
  year = {2002},
  doi = {10.1088/0954-3899/28/10/313},
}

% The reweighting of toys
@article{Berns:2023,
  author = {Berns, L.},
  title = {An importance sampling method for {Feldman-Cousins} confidence intervals},
  journal = {Phys. Rev. D},
  volume = {109},
  pages = {092002},
  year = {2024},
  eprint = {2303.11290},
  archivePrefix = {arXiv},
}

% pyhf, if you use a workspace. pyhf --cite gives the entry of its release too.
@article{pyhf_joss,
  author = {Heinrich, L. and Feickert, M. and Stark, G. and Cranmer, K.},
  title = {{pyhf}: pure-{Python} implementation of {HistFactory} statistical models},
  journal = {Journal of Open Source Software},
  volume = {6},
  number = {58},
  pages = {2823},
  year = {2021},
  doi = {10.21105/joss.02823},
}

% This software
@misc{pyhf-mfc,
  author = {{The pyhf-mfc developers}},
  title = {{pyhf-mfc}: modified {Feldman-Cousins} intervals for {pyhf} and {iminuit}},
  note = {Version VERSION},
}""".replace("VERSION", __version__)
