"""The ranking objective of Nickel and Kiela."""
