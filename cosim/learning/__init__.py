"""`cosim train` and `cosim identify`: the learners of `controllers`, fed with data.

For training, `plan` decides what is trained and how, and `run` carries that out. `arena` supplies
the actor-critic trainer with experience, and `recordings` supplies the gradient trainer.
"""
