# `make docs` builds the site with tools/docs.py. In the sidebar, `auto: FOLDER` stands for the pages of that folder
# which are not named here, each after those that it imports. A folder inside it becomes a section.
project:
  type: website
  output-dir: _docs
  resources: [dpate-tutorials.zip]

# The site loads nothing from elsewhere: browsers draw MathML themselves, and this theme uses the system's fonts.
format:
  html:
    theme: default
    css: styles.css
    html-math-method: mathml
    toc: true
    toc-depth: 2
    code-copy: true
    code-overflow: wrap
    tbl-colwidths: false
    lang: en-GB
    grid:
      sidebar-width: 270px
      body-width: 920px
      margin-width: 210px

website:
  title: dpate
  search: true
  page-navigation: true
  navbar:
    background: light
    left:
      - { text: Privacy, href: theory/mechanisms/ensemble/sensitivity.ipynb }
      - { text: Utility, href: theory/mechanisms/ensemble/utility.ipynb }
      - { text: Intervals, href: theory/mechanisms/ensemble/intervals.ipynb }
      - { text: Meta-analysis, href: theory/analysis/meta.ipynb }
  sidebar:
    style: docked
    collapse-level: 1
    contents:
      - { text: Home, href: index.ipynb }
      - section: Tutorials
        contents:
          - auto: tutorials
      - section: Guides
        contents:
          - auto: guides
          - href: security.md
      - section: Theory
        contents:
          - { text: Privacy, href: theory/mechanisms/ensemble/sensitivity.ipynb }
          - { text: Utility, href: theory/mechanisms/ensemble/utility.ipynb }
          - { text: Intervals, href: theory/mechanisms/ensemble/intervals.ipynb }
          - { text: Meta-analysis, href: theory/analysis/meta.ipynb }
          - auto: theory
            titles: { theory/privacy: Gaussian privacy and noise }
      - section: Evidence
        contents:
          - auto: evidence
            titles: { evidence/paper: The paper's experiments }
      - section: Reference
        contents:
          - href: reference/python.md
          - auto: reference
      - section: Internals
        contents:
          - href: contributing.md
          - auto: internals
            titles: { internals/cli: Command line }
